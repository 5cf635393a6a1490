import itertools
import math

import cases
import pytest
import torch
from cases import CP, PORTS, SUBCARRIERS, USERS

from simtorch import UnitCell, ideal_operator
from simtorch.link.power import fp_auxiliaries
from simtorch.solvers.objectives.operator import FastTrainingLoss, OperatorObjective, output_gains
from simtorch.solvers.objectives.precoding import PrecoderObjective, fp_surrogate
from simtorch.solvers.objectives.quadratic import phase_gradient
from simtorch.solvers.stages.newton import windows
from simtorch.solvers.tunable import Tunable


def chain(hops, phases):
    matrix = torch.eye(hops[0].shape[1], dtype=torch.complex128)
    for hop, phase in zip(hops, phases, strict=True):
        matrix = torch.diag(torch.exp(1j * phase)) @ hop @ matrix
    return matrix


def around(hops, phases, index):
    """The products after and before one layer's phases."""
    size = len(hops[index])
    after = (
        chain(hops[index + 1 :], phases[index + 1 :]) if hops[index + 1 :] else torch.eye(size).to(hops[0])
    )
    return after, hops[index] @ chain(hops[:index], phases[:index]) if index else hops[0]


def ours_by_layer(objective, phases):
    stack, matrix = objective.stack, objective.matrix(phases)
    factors, quadratic = stack.transmissions(phases, quantize=False), objective.quadratic(matrix)
    pairs = zip(stack.cuts(factors), factors, strict=True)
    return [phase_gradient(quadratic.pull(*pair[:2], matrix), 1j * factor) for pair, factor in pairs]


def test_autograd_equals_the_papers_sim2_gradient():
    stack, target = cases.sim2().stack, ideal_operator(PORTS, SUBCARRIERS, dtype=torch.complex128)[1]
    objective, phases = OperatorObjective(Tunable(stack), target), cases.random_phases(stack).requires_grad_()
    (automatic,) = torch.autograd.grad(objective.loss(phases), phases)
    hops, pieces = [layer.diffraction for layer in stack], phases.detach().split(stack.layer_sizes)
    matrix = chain(hops, pieces)
    beta = torch.diag((target * matrix.conj()).sum(1) / matrix.norm(dim=1) ** 2)
    error, printed = beta @ matrix - target, []
    for index, piece in enumerate(pieces):
        after, before = around(hops, pieces, index)
        printed.append(-2 * (torch.exp(1j * piece) * torch.diag(before @ error.mH @ beta @ after)).imag)
    torch.testing.assert_close(automatic * target.norm() ** 2, torch.cat(printed))
    torch.testing.assert_close(torch.cat(ours_by_layer(objective, phases.detach())), automatic)


def test_autograd_equals_the_papers_sim1_gradient():
    link, coupling, stack = cases.link("injected"), cases.coupling(), cases.sim1().stack
    phases, rho = cases.random_phases(stack).requires_grad_(), cases.uniform(SUBCARRIERS, USERS)
    gains = link.gains(stack.matrix(phases))
    eta, y = (value.detach() for value in fp_auxiliaries(gains, rho))
    (automatic,) = torch.autograd.grad(fp_surrogate(gains, rho, eta, y), phases)

    channel = link.channel * math.sqrt(link.power / link.noise_power)
    hops = [torch.block_diag(*[layer.diffraction] * SUBCARRIERS) for layer in stack]
    pieces = [piece.flatten() for piece in phases.detach().split(stack.layer_sizes, -1)]
    streams = list(itertools.product(range(SUBCARRIERS), range(USERS)))
    for index, expected in enumerate(automatic.split(stack.layer_sizes, -1)):
        after, before = around(hops, pieces, index)
        v = torch.exp(1j * pieces[index])
        big, small = 0, 0
        for (k, u), (i, j) in itertools.product(streams, streams):
            rows = after[i * PORTS : (i + 1) * PORTS]
            c = (channel[k, u] @ coupling[k, i] @ rows @ torch.diag(before[:, i * USERS + j])).conj()
            big = big + y[k, u].abs() ** 2 * rho[i, j] * torch.outer(c, c.conj())
            if (i, j) == (k, u):
                small = small + ((1 + eta[k, u]) * rho[k, u]).sqrt() * y[k, u] * c
        torch.testing.assert_close(expected.flatten(), 2 * (v.conj() * (small - big @ v)).imag)


@pytest.mark.parametrize("accounting", ["radiated", "injected"])
@pytest.mark.parametrize("cell", [None, cases.MEASURED, UnitCell(loss_db=1, min_amplitude=0.4)])
def test_the_branch_problems_have_the_gradient_of_the_true_rate(accounting, cell):
    link, stack = cases.link(accounting), cases.sim1(cell=cell).stack
    phases, loading = cases.random_phases(stack).requires_grad_(), cases.uniform(SUBCARRIERS, USERS)
    matrix = stack.matrix(phases, quantize=False)
    (expected,) = torch.autograd.grad(
        -link.sum_rate(matrix, loading) * math.log(2) * (SUBCARRIERS + CP), phases
    )
    objective = PrecoderObjective.at(Tunable(stack), link, link.gains(matrix.detach()), loading)
    torch.testing.assert_close(objective.linearize(phases.detach(), windows(phases)[0])[0], expected)
    torch.testing.assert_close(torch.autograd.grad(objective.loss(phases).sum(), phases)[0], expected)


@pytest.mark.parametrize("scale", ["row", "global", "none"])
@pytest.mark.parametrize("cell", [None, cases.MEASURED])
def test_at_an_exact_fit_the_gauss_newton_matrix_is_the_hessian(scale, cell):
    stack = Tunable(cases.stack(cell=cell))
    phases = cases.random_phases(stack)
    objective = OperatorObjective(
        stack, stack.matrix(phases, quantize=False) * (1 if scale == "none" else 2j), scale
    )
    free = torch.tensor([7, 0, 11, 3, 5])
    expected = torch.autograd.functional.hessian(objective.loss, phases)[free][:, free]
    torch.testing.assert_close(objective.linearize(phases, free)[1], expected)


@pytest.mark.parametrize("quantize", [False, True])
@pytest.mark.parametrize("weight", [0.0, 0.01])
def test_the_hand_written_adjoint_equals_autograd(quantize, weight):
    sim2 = cases.sim2()
    objective = OperatorObjective(
        Tunable(sim2.stack), ideal_operator(PORTS, SUBCARRIERS, dtype=torch.complex128)
    )
    phases = cases.random_phases(sim2).requires_grad_()
    assert FastTrainingLoss.suits(objective, phases)
    fast = FastTrainingLoss(objective, len(phases), weight)(phases, quantize)
    slow = objective.training_loss(sim2.stack.matrix(phases, quantize=quantize), weight)
    torch.testing.assert_close(fast, slow)
    torch.testing.assert_close(phases.grad, torch.autograd.grad(slow[0], phases)[0])


def test_output_gains_are_least_squares_and_zero_for_a_dark_port():
    response, target = cases.normal(3, 5), cases.normal(3, 5, seed=1)
    response[1] = 0
    expected = [
        torch.linalg.lstsq(a[:, None], b[:, None]).solution[0, 0]
        for a, b in zip(response, target, strict=True)
    ]
    torch.testing.assert_close(output_gains(response, target), torch.stack(expected))
