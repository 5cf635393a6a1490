"""The dipole model, against textbook values, NEC-2 and published data."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import simtorch as st

ROOT = Path(__file__).parents[2]
PUBLISHED = ROOT.parent / "shared" / "data" / "yahya2025_multiport.npz"
needs_data = pytest.mark.skipif(not PUBLISHED.exists(), reason="needs the data of Yahya et al.")
needs_nec = pytest.mark.skipif(not shutil.which("nec2c"), reason="needs nec2c")


def script(name):
    return runpy.run_path(str(ROOT / "scripts" / f"{name}.py"))


def test_half_wave_dipoles_have_their_textbook_impedances():
    z = st.dipole_impedance([[0, 0, 0], [0.005, 0, 0], [0, 0, 0.005]], 0.005, 1e-7, 0.01)
    # Alone, side by side and tip to tip.
    assert z[0].tolist() == pytest.approx([73.1 + 42.5j, -12.5 - 29.9j, 26.4 + 20.2j], abs=0.08)


def test_impedances_are_differentiable_also_on_one_axis():
    values = [[[0, 0, 0], [0.1, 0.2, 0.1], [0, 0, 0.6]], 0.3, 0.002, 1.1]
    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(st.dipole_impedance, inputs, atol=1e-4)


def test_a_stack_is_differentiable_in_its_gap():
    def matrix(gap):
        hop = st.ScatteringHop.from_dipoles(st.Grid(2, 1, 0.5), st.Grid(2, 1, 0.5), gap, 1.0)
        return st.MetasurfaceStack(hop, hop).double().matrix()

    assert torch.autograd.gradcheck(matrix, [torch.tensor(0.3, dtype=torch.float64, requires_grad=True)])


def test_distant_dipoles_obey_friis_in_either_convention():
    one, gap = st.Grid(1, 1, 1.0), 100.125
    # A short dipole's gain is 1.5.
    friis = 1.5 / (4 * np.pi * gap) * 1j * np.exp(-2j * np.pi * gap)
    for convention, expected in [("engineering", friis), ("physics", friis.conj()), (None, friis.conj())]:
        stack = st.dipole_stack(one, one, 1, gap, 1.0, length=0.02, radius=1e-4, convention=convention)
        assert stack.matrix().item() == pytest.approx(expected, rel=0.005)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("pitch", "gap"), [(0.5, 0.5), (0.25, 0.01)])
def test_a_dipole_stack_is_passive(pitch, gap):
    stack = st.dipole_stack(st.Grid(2, 1, pitch), st.Grid(5, 4, pitch), 3, gap, 1.0, 2, batch_shape=(3,))
    assert stack.matrix().shape == (3, 20, 2)
    assert torch.linalg.matrix_norm(stack.matrix(), 2).max() < 1


@pytest.mark.parametrize(
    ("positions", "length", "message"),
    [
        ([[0, 0, 0], [0, 0, 0.2]], 0.25, "0 and 1 overlap"),
        ([[0, 0]], 0.25, r"\[n, 3\]"),
        ([[0, 0, np.nan]], 0.25, "finite"),
        ([[0, 0, 0]], 1.0, "less than a wavelength"),
        ([[0, 0, 0]], -1.0, "length"),
    ],
)
def test_bad_dipoles_are_refused(positions, length, message):
    with pytest.raises(st.InputError, match=message):
        st.dipole_impedance(positions, length, 0.002, 1.0)


@needs_nec
def test_a_design_on_thin_dipoles_keeps_its_rate_on_nec():
    error, promised, kept = script("nec")["compare"](0.25, 1e-4, 0.5, channels=4)
    assert error < 0.02
    assert kept == pytest.approx(promised, rel=0.02)


@needs_data
def test_the_network_of_yahya_et_al_is_reproduced():
    errors = script("yahya2025")["errors"](np.load(PUBLISHED))
    assert errors["impedance"] < 1e-6
    assert_close([errors["scattering"], errors["response"]], [0.0, 0.0], atol=1e-13, rtol=0)


@needs_data
def test_their_rates_are_beaten_at_every_depth():
    assert script("yahya2025")["compare"](dict(np.load(PUBLISHED)), steps=100)
