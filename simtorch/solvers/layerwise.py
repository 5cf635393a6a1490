"""Algorithm 1 of the paper: layer-wise Adam on the analytic gradients, projection and E-BCD."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from simtorch.errors import InputError, check_count, check_positive, check_share
from simtorch.nn.cuts import Cut
from simtorch.solvers.objectives.base import slope
from simtorch.solvers.objectives.quadratic import phase_gradient
from simtorch.solvers.problems.base import Guard, Problem
from simtorch.solvers.stages.ebcd import sweep_layer
from simtorch.values import storable

# The learning rate falls geometrically to this part of its first value.
_FINAL_RATE = 0.1


@storable
@dataclass(frozen=True, kw_only=True)
class PaperRecipe:
    """The effort spent by the paper's Algorithm 1. The defaults are those of ``solver=paper`` for SIM₁.

    Args:
        rounds: Outer rounds. Each renews β, or η, y and ρ, then visits every layer.
        steps: Adam steps on a layer in a round.
        learning_rate: Adam's first step, radians.
        warmup_share: The first part of the rounds, from 0 to 1, that leaves the phases continuous, as in
            the paper's section V-B. Zero projects from the first round, as its listing does.
        uniform_share: The first part of the rounds that holds a precoder's ρ at its uniform start. Updated
            on untrained phases, ρ switches streams off for good.
        ebcd: Whether an E-BCD sweep follows each projection.
    """

    rounds: int = 200
    steps: int = 3
    learning_rate: float = 0.3
    warmup_share: float = 0.85
    uniform_share: float = 0.25
    ebcd: bool = True

    def __post_init__(self) -> None:
        check_count("rounds", self.rounds, maximum=10**8)
        check_count("steps", self.steps, minimum=0, maximum=10**8)
        check_positive("learning_rate", self.learning_rate)
        for name in ("warmup_share", "uniform_share"):
            check_share(name, getattr(self, name))


@torch.no_grad()
def solve_layerwise(
    problem: Problem, recipe: PaperRecipe, report: Callable[[float], object] = lambda _: None
) -> None:
    """Run Algorithm 1 and export the design. ``report`` is told the problem's metric after each round."""
    stack, guard = problem.stack, Guard(problem)
    if stack.cascade.reflects:
        raise InputError("Algorithm 1 assumes a stack without reflections; use a Recipe, not a PaperRecipe")
    pieces = [
        piece.clone(memory_format=torch.contiguous_format)
        for piece in problem.phases.split(stack.layer_sizes, -1)
    ]
    optimizers = [torch.optim.Adam([piece], betas=(0.9, 0.99), eps=1e-12, fused=True) for piece in pieces]
    for number in range(recipe.rounds):
        if number >= recipe.uniform_share * recipe.rounds:
            problem.alternate()
        objective = problem.objective()
        quadratic = objective.quadratic(objective.matrix(problem.phases))
        factors = stack.transmissions(problem.phases, quantize=False)
        for index, cut in enumerate(stack.cuts(factors)):
            assert isinstance(cut, Cut)
            layer, phase, optimizer = stack.layers[index], pieces[index], optimizers[index]
            optimizer.param_groups[0]["lr"] = recipe.learning_rate * _FINAL_RATE ** (number / recipe.rounds)
            for _ in range(recipe.steps):
                factor = layer.response(phase)
                pull = quadratic.pull(cut.after, cut.before, cut.matrix(factor))
                phase.grad = phase_gradient(pull, slope(layer, phase, factor)).contiguous()
                optimizer.step()
            if number >= recipe.warmup_share * recipe.rounds and layer.quantizer.is_discrete:
                phase.copy_(layer.quantizer.nearest(phase))
                if recipe.ebcd:
                    phase.copy_(sweep_layer(layer, phase, quadratic, cut))
            factors[index] = layer.response(phase)
        problem.move_to(torch.cat(pieces, -1))
        report(guard.check(problem.measure(quantize=False)))
    problem.settle()
    problem.export()
