"""The solvers on stacks that reflect."""

import runpy
from pathlib import Path

import pytest
import torch
from networks import KINDS, normal, solved, stack_of
from torch.testing import assert_close

import simtorch as st
from simtorch.solvers.objectives.moves import LoopMoves
from simtorch.solvers.tunable import Tunable

ERRORS = st.Impairments(phase_noise=0.3, stuck_fraction=0.3, reflection=0.3)


def script(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "scripts" / f"{name}.py"))


@pytest.fixture(params=["nominal", "device", "frozen", "both"])
def view(request, kind):
    """The stack as the solvers see it, and its factors."""
    stack = stack_of(kind, (2,))
    if request.param in ("frozen", "both"):
        stack.layers[0].requires_grad_(False)
    if request.param in ("device", "both"):
        st.Device(stack, ERRORS, seed=1)
    tunable = Tunable(stack)
    assert_close(tunable.matrix(tunable.phases()), stack.matrix())
    return tunable, tunable.transmissions(tunable.phases())


@pytest.mark.parametrize("kind", KINDS)
def test_cuts_have_the_derivatives_of_autograd(view):
    tunable, factors = view
    matrix = tunable.cascade.matrix([factor.requires_grad_() for factor in factors])
    probe = normal(*matrix.shape)
    slopes = torch.autograd.grad((probe * matrix).sum().real, factors)
    for cut, factor, slope in zip(tunable.cuts(factors), factors, slopes, strict=True):
        assert_close(cut.matrix(factor), matrix)
        ours = sum(torch.einsum("boi,boa,bai->ba", probe, *each[:2]) for each in expanded(cut.passes()))
        assert_close(ours, slope.conj())


def expanded(cuts):
    return [(cut.after.expand(2, -1, -1), cut.before.expand(2, -1, -1)) for cut in cuts]


@pytest.mark.parametrize("kind", KINDS)
def test_moves_match_brute_force_as_changes_pile_up(view):
    tunable, factors = view
    target = normal(*tunable.cascade.matrix(factors).shape)

    def loss(matrix):
        return (matrix - target).abs().square().sum((-2, -1))

    for index, cut in enumerate(tunable.cuts(factors)):
        moves, size = LoopMoves(loss, cut.matrix(factors[index]), cut), factors[index].shape[-1]
        for turn in range(3):
            steps = normal(1, size, 2, seed=turn).sgn() - factors[index].mT
            trials = list(factors)
            trials[index] = factors[index] + steps[0, :, :, None] * torch.eye(size)[:, None]
            assert_close(moves.losses(slice(None), steps)[0], loss(tunable.cascade.matrix(trials)))
            # The two problems change different atoms.
            taken = steps[0] * (torch.arange(size)[:, None] == torch.tensor([turn, turn + 1]) % size)
            moves.accept(slice(None), taken)
            factors[index] = factors[index] + taken.mT


FEEDS, ATOMS = st.Grid(2, 1, 0.5), st.Grid(3, 3, 0.5)
QUICK = st.Recipe(steps=100, annealing=8, sweeps=3, rounding=st.Rounding(stages=4, beam=2))


@pytest.mark.parametrize("bits", [None, 6, 2, 1])
@pytest.mark.parametrize("solver", ["optimize", "PrecoderSolver", "fit_operator"])
def test_solvers_report_the_exact_figure_and_beat_simpler_designs(solver, bits):
    trial = script("network_solvers")["Trial"](solver, bits, atoms=ATOMS, channels=4, recipe=QUICK)
    exact = trial.stack()
    reported = trial.design(exact)
    one, matrices = trial.stack(batched=False), []
    for phases in exact.quantize():
        one.set_phases(phases)
        matrices.append(solved(one)[0])
    assert reported == pytest.approx(trial.loss(torch.stack(matrices)).mean().item(), rel=1e-3, abs=1e-5)
    if bits != 1:
        assert reported < trial.without_reflections()
        return
    # A one-bit search on so few atoms scatters by more than reflections give, so its rival is plain rounding.
    trial.bits = None
    trial.design(continuous := trial.stack())
    assert reported < trial.loss(exact.matrix(continuous.phases())).mean()


def test_solvers_leave_a_tracked_network_and_its_gradient_alone():
    gap = torch.tensor(0.4, requires_grad=True)
    hop = st.ScatteringHop.from_dipoles(FEEDS, FEEDS, gap, 1.0)
    stack = st.MetasurfaceStack(hop, st.PhaseScreen(FEEDS, 2), hop, st.PhaseScreen(FEEDS, 2))
    recipe = st.Recipe(steps=5, annealing=1)
    st.fit_operator(stack, torch.eye(2), recipe=recipe)
    st.optimize(stack, lambda matrix: matrix.real.sum((-2, -1)), recipe=recipe)
    st.PrecoderSolver(stack, recipe=recipe).solve(st.Link.narrowband(normal(2, 2).cfloat(), 1.0, 0.1))
    assert gap.grad is None
    stack.matrix().abs().sum().backward()
    assert gap.grad != 0


def test_the_figure_shows_what_reflections_cost():
    figure = script("reflections")
    rates = figure["rates"](0.5, channels=2)
    assert (rates["Designed on the exact network"] > rates["Designed without reflections"] + 1).all()
    assert len(figure["draw"]([rates] * len(figure["GAPS"])).axes[0].lines) == 4
