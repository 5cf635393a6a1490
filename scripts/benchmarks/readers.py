"""How the time to read a cell table grows with its length."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

import simtorch
from benchmarks.measure import Rows, side_by_side

ROWS = 6_000


def _states(path: Path, rows: int) -> None:
    table = np.c_[np.arange(rows), np.linspace(-180, 179, rows), np.full(rows, -0.5)]
    np.savetxt(path, table, "%.6f", ",", header="state,phase (deg),amplitude (dB)", comments="")


def _sweep(path: Path, rows: int) -> None:
    bias, ghz = (axis.ravel() for axis in np.meshgrid(np.arange(rows // 100), np.linspace(26, 30, 100)))
    table = np.c_[bias, ghz, bias / 2 - ghz, np.full(rows, -0.5)]
    np.savetxt(path, table, "%.6f", ",", header="bias,freq (GHz),S21 (deg),S21 (dB)", comments="")


def _matlab(path: Path, rows: int) -> None:
    arrays = {"phase_deg": np.linspace(-180, 179, rows), "amp_db": np.full(rows, -0.5)}
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True)


def reading_time() -> Rows:
    """``Codebook.read`` on ten times the rows."""
    for name, write in (("CSV of states", _states), ("CSV sweep", _sweep), (".mat of states", _matlab)):
        with tempfile.TemporaryDirectory() as folder:
            reads = []
            for rows in (ROWS, 10 * ROWS):
                write(path := Path(folder, str(rows)), rows)
                reads.append(partial(simtorch.Codebook.read, path, carrier_frequency=28e9))
            short, long = side_by_side(*reads, repeats=5)
        yield f"{name}: {10 * ROWS:,} rows over {ROWS:,}", f"{long / short:.1f}× ({long:.2f} s)"
