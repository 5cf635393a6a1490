import math

import literal
import pytest
import torch
from literal import HALF, WAVELENGTH
from tiny import noise
from torch.testing import assert_close

from simtorch.errors import InputError
from simtorch.nn.diffraction import Diffraction
from simtorch.optics import cosine
from simtorch.optics.geometry import Geometry, clip_gain
from simtorch.optics.grid import Grid
from simtorch.optics.kernels import guided, rayleigh_sommerfeld

PLANES = [((3, 2), (4, 5)), ((6, 4), (3, 1)), ((1, 1), (2, 3)), ((5, 5), (5, 5))]


def hop(source, target, **options):
    return Diffraction(Grid(*source, HALF), Grid(*target, HALF), HALF, WAVELENGTH, **options).double()


@pytest.mark.parametrize("method", ["dense", "cosine", "fft"])
@pytest.mark.parametrize(("source", "target"), PLANES)
def test_both_directions_and_the_gradient_equal_the_printed_kernel(source, target, method, monkeypatch):
    if method == "fft":
        monkeypatch.setattr(cosine, "_LONGEST_SIDE", 0)
    module, matrix = (
        hop(source, target, method=method.replace("cosine", "fft")),
        literal.propagation(source, target),
    )
    field, rows = noise(2, matrix.shape[1]).requires_grad_(), noise(2, matrix.shape[0], seed=1)
    assert_close(module(field), field @ matrix.T, atol=1e-13, rtol=0)
    assert_close(module.transposed(rows), rows @ matrix, atol=1e-13, rtol=0)
    assert_close(torch.autograd.grad(module(field), field, rows)[0], rows @ matrix.conj(), atol=1e-13, rtol=0)


def test_large_planes_never_build_the_matrix(monkeypatch):
    monkeypatch.setattr(Geometry, "matrix", lambda self: pytest.fail("built the dense matrix"))
    module, field = hop((40, 40), (40, 40)), noise(1600).requires_grad_()
    module(field).abs().sum().backward()
    assert module.weights.numel() < 10 * 1600


def test_a_disc_has_the_analytic_field_on_its_axis():
    source, radius, gap = Grid(241, 241, 1 / 40), 3.0, 4.0
    disc = (source.positions().norm(dim=-1) <= radius).double()
    field = Diffraction(source, Grid(1, 1, 1 / 40), gap, 1.0).double()(disc)
    edge = math.hypot(radius, gap)
    wave = torch.exp(2j * math.pi * torch.tensor([gap, edge], dtype=torch.float64))
    assert_close(field[0], wave[0] - gap / edge * wave[1], atol=5e-3, rtol=0)


def test_agrees_with_torchoptics():
    torchoptics = pytest.importorskip("torchoptics")
    field = noise(4, 5)
    theirs = torchoptics.Field(field, wavelength=WAVELENGTH, spacing=HALF)
    theirs = theirs.propagate((3, 6), HALF, HALF, propagation_method="DIM").data
    assert_close(hop((5, 4), (6, 3))(field.flatten()), theirs.flatten().cdouble(), atol=2e-5, rtol=0)


def test_the_guided_kernel_is_the_field_of_an_infinite_line_of_atoms():
    pitch, dx = 0.05, torch.tensor([[0.0], [0.4], [1.7]], dtype=torch.float64)
    dy = torch.arange(-4000, 4001, dtype=torch.float64) * pitch
    line = rayleigh_sommerfeld(dx, dy, 0.5, 1.0, pitch).sum(-1, keepdim=True)
    assert_close(guided(dx, torch.zeros(1), 0.5, 1.0, pitch), line, atol=0, rtol=1e-4)
    gap = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda gap: guided(dx, torch.zeros(1), gap, 1.0, pitch), gap)


@pytest.mark.parametrize("shape", [(3, 5), (5, 3), (4, 4)])
def test_clipping_limits_the_singular_values(shape):
    matrix = noise(*shape) / 2
    left, gains, right = torch.linalg.svd(matrix, full_matrices=False)
    assert gains.min() < 1 < gains.max()
    assert_close(clip_gain(matrix), left * gains.clamp(max=1) @ right)
    assert torch.autograd.gradcheck(clip_gain, matrix.requires_grad_())


def test_clipping_has_a_gradient_at_repeated_singular_values():
    matrix = torch.diag(torch.tensor([2, 2, 0.5, 0.5], dtype=torch.complex128))
    assert torch.autograd.gradcheck(clip_gain, matrix.requires_grad_())


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"kernel": "guided"}, "one row"),
        ({"method": "fft", "passive": True}, "dense"),
        ({"method": "x"}, "x"),
    ],
)
def test_impossible_hops_are_refused(options, word):
    with pytest.raises(InputError, match=word):
        hop((2, 2), (2, 2), **options)
