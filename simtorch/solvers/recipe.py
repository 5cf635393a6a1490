"""Our solver: gradient descent on all layers at once, Gauss–Newton steps, rounding, then E-BCD."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from simtorch.errors import DivergenceError, check_count, check_positive, check_share
from simtorch.solvers.objectives.base import better, coarseness
from simtorch.solvers.problems import Problem
from simtorch.solvers.stages.ebcd import anneal, ebcd
from simtorch.solvers.stages.newton import Advance, ignore_progress
from simtorch.solvers.stages.rounding import Rounding, round_with_feedback

# Annealing pays only for codebooks of at most four states.
_ANNEALED_COARSENESS = 16


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The effort spent on each stage of a design. The defaults suit :func:`simtorch.fit_operator`.

    Args:
        steps: Adam steps.
        learning_rate: Adam's peak step, radians. It rises briefly, then falls to zero along a cosine.
        quantized_share: The first part of the steps, from 0 to 1, that runs through the straight-through
            quantiser.
        throughput_weight: NMSE that a fit gives up for each e-fold of energy passed. ``None`` takes the
            variance of the rounding error, which is zero for continuous phases.
        newton_steps: Gauss–Newton steps after Adam.
        rounding: Error-feedback rounding; ``None`` rounds each phase to its nearest state.
        annealing: Noisy E-BCD sweeps, used at one or two bits only.
        sweeps: Most E-BCD sweeps.
    """

    steps: int = 1000
    learning_rate: float = 0.3
    quantized_share: float = 0.25
    throughput_weight: float | None = None
    newton_steps: int = 4
    rounding: Rounding | None = field(default_factory=Rounding)
    annealing: int = 40
    sweeps: int = 10

    def __post_init__(self) -> None:
        for name in ("steps", "newton_steps", "annealing", "sweeps"):
            check_count(name, getattr(self, name), minimum=0, maximum=10**8)
        check_positive("learning_rate", self.learning_rate)
        if self.throughput_weight is not None:
            check_positive("throughput_weight", self.throughput_weight, or_zero=True)
        check_share("quantized_share", self.quantized_share)


def adam(phases: Tensor) -> torch.optim.Adam:
    """The optimiser of the first stage. :func:`prepare_step` sets its learning rate."""
    return torch.optim.Adam([phases], betas=(0.95, 0.99), eps=1e-12, fused=True)


class Guard:
    """Remembers a problem's best state, and falls back to it when a solver diverges."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._best = problem, -math.inf
        self._saved = {name: value.clone() for name, value in problem.state().items()}

    def check(self, value: float) -> float:
        """Pass on the metric of the present state. If it is not finite, export the best state and raise."""
        problem, state = self._problem, self._problem.state()
        if not math.isfinite(value):
            for name, saved in self._saved.items():
                state[name].copy_(saved)
            problem.export()
            raise DivergenceError(
                f"training diverged ({problem.metric} became {value}): lower the learning rate, "
                "or widen a gap that is far below the pitch"
            )
        if problem.sense * value > self._best:
            self._best = problem.sense * value
            for name, saved in self._saved.items():
                saved.copy_(state[name])
        return value


def prepare_step(
    problem: Problem, recipe: Recipe, step: int, optimizer: torch.optim.Optimizer, guard: Guard
) -> tuple[Tensor, float]:
    """Set the learning rate and the gradient of Adam step number ``step``. Returns the loss and metric."""
    progress = step / max(recipe.steps, 1)
    rise = min(1.0, (step + 1) / min(20, recipe.steps / 20 + 1))
    optimizer.param_groups[0]["lr"] = recipe.learning_rate * rise * (1 + math.cos(math.pi * progress)) / 2
    loss, value = problem.differentiate(progress < recipe.quantized_share)
    return loss, guard.check(value)


def descend(problem: Problem, recipe: Recipe) -> None:
    """Run the Adam stage without a Trainer."""
    guard, optimizer = Guard(problem), adam(problem.phases.requires_grad_())
    with torch.enable_grad():
        for step in range(recipe.steps):
            prepare_step(problem, recipe, step, optimizer, guard)
            optimizer.step()
    guard.check(problem.measure())


@torch.no_grad()
def round_phases(problem: Problem, rounding: Rounding, seed: int, advance: Advance = ignore_progress) -> None:
    """Round the working phases by error feedback. No design ends worse than under plain rounding."""
    objective, generator = problem.objective(), torch.Generator().manual_seed(seed)
    rounded = round_with_feedback(objective, problem.phases, rounding, generator, advance)
    problem.move_to(better(objective.score, rounded, problem.stack.quantize(problem.phases)))


@torch.no_grad()
def sweep_phases(
    problem: Problem, sweeps: int, annealing: int, seed: int, advance: Advance = ignore_progress
) -> None:
    """Run E-BCD on the working phases, after an anneal if the codebook is coarse."""
    objective = problem.objective()
    if annealing and coarseness(problem.stack) >= _ANNEALED_COARSENESS:
        generator = torch.Generator().manual_seed(seed)
        problem.move_to(
            anneal(objective, ebcd(objective, problem.phases, sweeps), annealing, generator, advance)
        )
        advance = ignore_progress
    problem.move_to(ebcd(objective, problem.phases, sweeps, advance))
