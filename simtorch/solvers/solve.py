"""The order of the stages: Adam, Gauss–Newton steps, error-feedback rounding, then coordinate descent."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from simtorch.errors import InputError, check_count
from simtorch.nn.precision import without_autocast
from simtorch.solvers.descent import descend
from simtorch.solvers.layerwise import PaperRecipe, solve_layerwise
from simtorch.solvers.objectives.base import better
from simtorch.solvers.problems.base import Problem
from simtorch.solvers.recipe import Recipe
from simtorch.solvers.stages.ebcd import ebcd
from simtorch.solvers.stages.newton import Advance, ignore_progress
from simtorch.solvers.stages.rounding import Rounding, round_with_feedback

# Annealing pays only for codebooks of at most four states.
_ANNEALED_COARSENESS = 16


class Stage:
    """One of the stages that follow Adam.

    Attributes:
        label: Its name in a progress bar.
        rounds: Whether it leaves the phases on their states.
    """

    label: ClassVar[str]
    rounds: ClassVar[bool] = True

    def run(self, problem: Problem, seed: int, advance: Advance = ignore_progress) -> None:
        """Improve the working phases."""
        raise NotImplementedError


@dataclass(frozen=True)
class Polish(Stage):
    """Gauss–Newton steps on the continuous phases."""

    steps: int
    label, rounds = "Gauss–Newton", False

    def __post_init__(self) -> None:
        check_count("steps", self.steps, minimum=0)

    @torch.no_grad()
    def run(self, problem: Problem, seed: int, advance: Advance = ignore_progress) -> None:
        problem.polish(self.steps, advance)


@dataclass(frozen=True)
class Round(Stage):
    """Error-feedback rounding. No design ends worse than under plain rounding."""

    rounding: Rounding
    label = "Rounding"

    @torch.no_grad()
    def run(self, problem: Problem, seed: int, advance: Advance = ignore_progress) -> None:
        if not problem.stack.coarseness:
            return
        objective, generator = problem.objective(), torch.Generator().manual_seed(seed)
        rounded = round_with_feedback(objective, problem.phases, self.rounding, generator, advance)
        problem.move_to(better(objective.score, rounded, problem.stack.quantize(problem.phases)))


@dataclass(frozen=True)
class Sweep(Stage):
    """Coordinate descent, after an anneal if the codebook is coarse."""

    sweeps: int
    annealing: int
    label = "E-BCD"

    def __post_init__(self) -> None:
        check_count("sweeps", self.sweeps, minimum=0)
        check_count("annealing", self.annealing, minimum=0)

    @torch.no_grad()
    def run(self, problem: Problem, seed: int, advance: Advance = ignore_progress) -> None:
        if not (self.sweeps or self.annealing):
            problem.move_to(problem.stack.quantize(problem.phases))
            return
        objective = problem.objective()
        if self.annealing and problem.stack.coarseness >= _ANNEALED_COARSENESS:
            problem.move_to(ebcd(objective, problem.phases, self.sweeps))
            problem.anneal(self.annealing, torch.Generator().manual_seed(seed), advance)
            objective, advance = problem.objective(), ignore_progress
        problem.move_to(ebcd(objective, problem.phases, self.sweeps, advance))


def finishing_stages(recipe: Recipe) -> list[Stage]:
    """What follows Adam under a recipe."""
    rounding = [] if recipe.rounding is None else [Round(recipe.rounding)]
    return [Polish(recipe.newton_steps), *rounding, Sweep(recipe.sweeps, recipe.annealing)]


@contextmanager
def solving(like: Tensor | None = None) -> Iterator[None]:
    """Set aside a caller's inference mode and autocast, under which no stage could work."""
    with torch.inference_mode(False), without_autocast(torch.empty(0) if like is None else like):
        yield


def solve(problem: Problem, recipe: Recipe | PaperRecipe, seed: int) -> Tensor:
    """Solve a problem and export its design. Returns the last phases that were continuous, if any were."""
    if not isinstance(recipe, Recipe | PaperRecipe):
        raise InputError(f"recipe must be a Recipe or a PaperRecipe, got {type(recipe).__name__}")
    with solving(problem.phases):
        if isinstance(recipe, PaperRecipe):
            solve_layerwise(problem, recipe)
            return problem.phases
        if recipe.steps:
            descend(problem, recipe)
        for stage in finishing_stages(recipe):
            stage.run(problem, seed)
            if not stage.rounds:
                continuous = problem.phases.detach().clone()
        problem.settle()
        problem.export()
    return continuous
