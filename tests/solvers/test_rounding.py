import itertools

import cases
import pytest
import torch

from simtorch import MetasurfaceStack, Rounding
from simtorch.solvers.objectives.operator import OperatorObjective
from simtorch.solvers.stages import newton
from simtorch.solvers.stages.lattice import nearest_plane, sorted_cholesky
from simtorch.solvers.stages.rounding import round_with_feedback
from simtorch.solvers.tunable import Tunable


def definite(size, seed):
    root = cases.normal(2, size, size, seed=seed).real
    return root.mT @ root + 0.05 * torch.eye(size)


def integers_around(wanted, _):
    return wanted.floor().unsqueeze(-1) + torch.arange(-2, 4)


@pytest.mark.parametrize("size", [1, 7, 130])
def test_sorted_cholesky_factors_the_permuted_matrix(size):
    hessian = definite(size, size)
    order, upper = sorted_cholesky(hessian)
    for matrix, index, factor in zip(hessian, order, upper, strict=True):
        assert index[0] == matrix.diagonal().argmin()
        torch.testing.assert_close(factor, torch.linalg.cholesky(matrix[index][:, index]).mT)


@pytest.mark.parametrize("seed", range(5))
def test_a_wide_beam_finds_the_closest_lattice_point(seed):
    upper, centre = sorted_cholesky(definite(4, seed))[1], cases.uniform(2, 4, seed=seed)
    found = nearest_plane(upper, centre, 4, integers_around, beam=2000)
    lattice = torch.tensor(list(itertools.product(range(-4, 6), repeat=4))).double()
    distances = ((lattice - centre.unsqueeze(1)) @ upper.mT).norm(dim=-1)
    torch.testing.assert_close(found, lattice[distances.argmin(-1)])


def test_unrounded_entries_end_at_their_optimum():
    upper, centre = sorted_cholesky(definite(6, 0))[1], cases.uniform(2, 6)
    found = nearest_plane(upper, centre, 2, integers_around, beam=4)
    torch.testing.assert_close(found[:, 4:], found[:, 4:].round())
    assert (upper.mT @ upper @ (found - centre).unsqueeze(-1))[:, :4].abs().max() < 1e-10


def redundant(kind):
    sizes = (3, 14, 14, 14, 2)
    if kind == "mixed":
        return MetasurfaceStack(
            *cases.stack(4, sizes=sizes[:3]),
            *cases.stack(None, sizes=sizes[2:4]),
            *cases.stack(5, sizes=sizes[3:]),
        )
    return cases.stack(None, cases.MEASURED, sizes) if kind == "measured" else cases.stack(4, sizes=sizes)


@pytest.mark.parametrize(
    ("kind", "window"), [("uniform", 5000), ("uniform", 25), ("measured", 5000), ("mixed", 5000)]
)
@pytest.mark.parametrize("seed", range(2))
def test_error_feedback_ends_on_the_states_and_beats_plain_rounding(kind, window, seed, monkeypatch):
    monkeypatch.setattr(newton, "WINDOW", window)
    stack = Tunable(redundant(kind))
    phases = 7 * cases.uniform(6, sum(stack.layer_sizes), seed=seed)
    objective = OperatorObjective(stack, stack.matrix(phases, quantize=False))
    rounded = round_with_feedback(
        objective, phases, Rounding(attempts=2), torch.Generator().manual_seed(seed)
    )
    torch.testing.assert_close(stack.quantize(rounded), rounded)
    plain = objective.loss(stack.quantize(phases))
    assert (objective.loss(rounded) <= plain).all()
    assert objective.loss(rounded).mean() < plain.mean() / 4


def test_newton_steps_never_raise_a_loss_and_chunks_change_nothing(monkeypatch):
    stack = Tunable(cases.stack(batch_shape=(5,)))
    objective, start = OperatorObjective(stack, cases.normal(5, 2, 3)), cases.random_phases(stack)
    losses = torch.stack([objective.loss(newton.polish(objective, start, steps)) for steps in range(6)])
    assert (losses.diff(dim=0) <= 0).all()
    monkeypatch.setattr(newton, "_CHUNK_ENTRIES", 300)
    torch.testing.assert_close(objective.loss(newton.polish(objective, start, 5)), losses[-1])
