import itertools
import math

import cases
import pytest
import torch
from torch.testing import assert_close

import simtorch as st
from simtorch.solvers.objectives.autodiff import AutodiffObjective, over_trials
from simtorch.solvers.objectives.operator import OperatorObjective
from simtorch.solvers.objectives.precoding import SharedPrecoderObjective
from simtorch.solvers.stages import search
from simtorch.solvers.stages.ebcd import anneal, ebcd
from simtorch.solvers.tunable import Tunable

QUICK = st.Recipe(steps=100, rounding=st.Rounding(stages=3), annealing=4, sweeps=2)
TARGET = cases.normal(2, 3)


def distance(matrix):
    return (20 * matrix - TARGET).abs().square().sum((-2, -1))


def awkward(matrix):
    return (20 * matrix - TARGET).abs().amax((-2, -1)) - matrix.real.sum((-2, -1)).cos()


@pytest.mark.parametrize("free", [5, 12], ids=["along the atoms", "along the entries"])
def test_the_curvature_from_autograd_is_that_of_the_known_quadratic(free):
    stack = Tunable(cases.stack(sizes=(3, 6, 6, 2), batch_shape=(2,)))
    phases, free = cases.random_phases(stack), torch.arange(14 if free > 6 else free).expand(2, -1)
    known = OperatorObjective(stack, TARGET, "none")
    gradient, hessian = AutodiffObjective(stack, known.matrix_loss).linearize(phases, free)
    floor = 1e-2 * gradient.abs().mean(-1)[:, None, None] * torch.eye(free.shape[-1])
    assert_close((gradient, hessian - floor), known.linearize(phases, free))


def wideband_objective(stack, phases):
    link = st.Link(cases.normal(3, 2, 2, 3), 1.0, 1e-4, accounting="injected", weights=[1.0, 2.0])
    return SharedPrecoderObjective.at(
        stack, link, link.gains(stack.matrix(phases).unsqueeze(-3)), cases.uniform(3, 2, 2)
    )


@pytest.mark.parametrize(
    ("bits", "cell"), [(1, None), (3, st.UnitCell(min_amplitude=0.3)), (None, cases.MEASURED)]
)
@pytest.mark.parametrize("block", [1, 60_000])
@pytest.mark.parametrize("kind", ["any loss", "wideband rate"])
def test_a_sweep_equals_brute_force_on_the_true_loss(bits, cell, block, kind, monkeypatch):
    monkeypatch.setattr(search, "_BLOCK_NUMBERS", block)
    stack = Tunable(cases.stack(bits, cell, (3, 4, 2) if kind == "any loss" else (2, 4, 3), (3,)))
    start = stack.quantize(cases.random_phases(stack))
    objective = AutodiffObjective(stack, awkward) if kind == "any loss" else wideband_objective(stack, start)
    expected, quantizer = start.clone(), stack.layers[0].quantizer
    for atom in range(start.shape[-1]):
        trials = expected.repeat(len(quantizer.levels), 1, 1)
        trials[..., atom] = quantizer.levels[:, None]
        expected[:, atom] = quantizer.levels[objective.score(trials).argmin(0)]
    assert torch.equal(quantizer.codes(ebcd(objective, start, 1)), quantizer.codes(expected))
    assert not torch.equal(quantizer.codes(start), quantizer.codes(expected))


def test_annealing_leaves_local_optima_of_any_loss():
    stack = Tunable(cases.stack(1, sizes=(3, 8, 8, 2), batch_shape=(64,)))
    objective = AutodiffObjective(stack, awkward)
    stuck = ebcd(objective, cases.random_phases(stack), 50)
    gain = objective.loss(stuck) - objective.loss(
        anneal(objective, stuck, 100, torch.Generator().manual_seed(0))
    )
    assert gain.min() >= 0
    assert (gain > 0).sum() > 32


def test_a_tiny_problem_ends_at_its_global_optimum():
    stack = cases.stack(1, sizes=(3, 4, 2), batch_shape=(4,))
    every = math.pi * torch.tensor(list(itertools.product((0.0, 1.0), repeat=6))).double()
    losses = st.optimize(stack, awkward, recipe=QUICK)
    assert_close(losses, awkward(stack.matrix()))
    assert_close(losses.min(), awkward(stack.matrix(every)).min())


@pytest.mark.parametrize("bits", [2, 6])
def test_a_fit_written_as_a_loss_comes_within_3_db_of_the_dedicated_one(bits):
    stack = cases.stack(bits, sizes=(3, 12, 12, 2), batch_shape=(8,)).float()
    target = TARGET.cfloat()

    def nmse(matrix):
        gain = (matrix.conj() * target).sum((-2, -1)) / matrix.abs().square().sum((-2, -1))
        return (gain[..., None, None] * matrix - target).abs().square().sum((-2, -1)) / target.norm() ** 2

    assert 10 * st.optimize(stack, nmse).mean().log10() < st.fit_operator(stack, target).nmse_db + 3


@pytest.mark.parametrize(
    "loss",
    [
        lambda matrix: (matrix[0, 1] - matrix[1, 0]).abs().square(),
        lambda matrix: (matrix - TARGET).abs().square().sum(),
        lambda matrix: matrix.abs().sum() * (1 if matrix[0, 0].real > 0 else 2),
    ],
    ids=["indexes", "sums everything", "branches"],
)
def test_a_loss_written_for_one_matrix_works_on_trials(loss):
    trials = cases.normal(2, 3, 2, 3)
    expected = torch.stack([loss(matrix) for matrix in trials.flatten(0, 1)]).view(2, 3)
    assert_close(over_trials(loss, TARGET + 1)(trials), expected)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda matrix: distance(matrix).sum(), "one value for each design"),
        (lambda matrix: matrix.sum((-2, -1)), "real tensor"),
        (lambda matrix: distance(matrix).tolist(), "real tensor"),
        (lambda matrix: distance(matrix.detach()), "no gradient"),
        (lambda matrix: distance(matrix) / 0, "not finite"),
        (lambda matrix: distance(matrix) * torch.rand(()), "random"),
        (lambda matrix: distance(matrix / matrix.abs().sum()), "others of the batch"),
    ],
)
def test_a_loss_that_cannot_be_designed_for_is_refused(loss, cause):
    with pytest.raises(st.InputError, match=cause):
        st.optimize(cases.stack(batch_shape=(2,)), loss, recipe=st.Recipe(steps=10**8))


def test_extra_tensors_are_trained_and_a_warm_start_never_loses():
    stack, gain = (
        cases.stack(3, batch_shape=(3,)),
        torch.ones(3, 1, 1, dtype=torch.complex128, requires_grad=True),
    )

    def loss(matrix):
        return distance(gain * matrix)

    first = st.optimize(stack, loss, recipe=QUICK, extra=[gain])
    matrix = 20 * stack.matrix().detach()
    best = (matrix.conj() * TARGET).sum((-2, -1)) / matrix.abs().square().sum((-2, -1))
    assert_close(gain.detach().flatten(), best, rtol=1e-3, atol=0)
    assert_close(first, loss(stack.matrix()))
    wild = st.Recipe(steps=3, learning_rate=9, newton_steps=0, rounding=None, sweeps=0)
    assert (st.optimize(stack, loss, recipe=wild, extra=gain, warm_start=True) <= first).all()
    for extra, cause in (
        (torch.ones(1), "requires_grad"),
        (torch.ones(1, requires_grad=True), "does not read"),
    ):
        with pytest.raises(st.InputError, match=cause):
            st.optimize(stack, loss, extra=extra)


def test_max_min_with_trained_shares_levels_the_users():
    channel = cases.normal(2, 3, 8) * torch.tensor([1, 0.5, 0.2])[:, None]
    link, stack = st.Link.narrowband(channel, 1.0, 0.01), cases.stack(4, sizes=(3, 8, 8, 8), batch_shape=(2,))
    st.PrecoderSolver(stack).solve(link)
    greedy, fair = st.MaxMinRate(link)(stack.matrix()), st.MaxMinRate(link)
    worst = -st.optimize(
        stack,
        fair,
        recipe=st.Recipe(steps=300, rounding=st.Rounding(stages=4), sweeps=2),
        extra=fair.parameters(),
    )
    rates = link.user_rates(stack.matrix(), fair.power_loading)
    assert_close(worst, rates.amin(-1))
    assert (worst > -greedy).all()
    assert (rates.amax(-1) < 1.25 * worst).all()


def test_a_beam_pattern_is_fitted():
    sines = torch.linspace(-1, 1, 61).double()
    steering = torch.exp(1j * math.pi * sines[:, None] * torch.arange(16))
    inside = torch.stack([(sines - centre).abs() < 0.21 for centre in (-0.5, 0.3)], -1)
    stack = cases.stack(4, sizes=(2, 16, 16, 16))
    st.optimize(stack, st.BeamPattern(steering, inside.double()), recipe=QUICK)
    power = (steering @ stack.matrix()).abs().square()
    assert ((power * inside).sum(0) > 0.75 * power.sum(0)).all()
    with pytest.raises(st.InputError, match="not dB"):
        st.BeamPattern(steering, -inside.double())
