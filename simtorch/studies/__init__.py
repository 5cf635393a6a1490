"""``simtorch reproduce``: sweeps of designs, with the paper's figures and claims."""
