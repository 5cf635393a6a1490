"""``simtorch compare``: what each modulator costs in bits, atoms, gain, tolerance and energy."""
