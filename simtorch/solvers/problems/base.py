"""The state that every stage works on."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import DivergenceError, check_count
from simtorch.nn.precision import moved_to
from simtorch.solvers.objectives.base import Objective
from simtorch.solvers.stages.ebcd import anneal
from simtorch.solvers.stages.newton import Advance, ignore_progress, polish
from simtorch.solvers.tunable import Tunable

# Near-zero phases pass more light than random ones, and gave the lower error after rounding.
_START_SPREAD = math.tau / 10


def start_phases(like: Tensor, seed: int, first: int = 0) -> Tensor:
    """Small random phases shaped like ``like``. Row i depends only on ``seed`` and ``first`` + i."""
    check_count("seed", seed, minimum=0)
    rows = like if like.ndim > 1 else like.unsqueeze(0)
    draws = [np.random.default_rng([seed, first + row]).random(rows.shape[1:]) for row in range(len(rows))]
    return moved_to(torch.from_numpy((np.stack(draws) - 0.5) * _START_SPREAD), like).view_as(like)


class Problem(ABC):
    """A design in progress: phases, the other variables that go with them, and the model they end up in.

    Attributes:
        phases: The working phases ``[..., atoms]``. Stages change this tensor in place.
        others: The other working variables by name.
        metric: Name of the figure that :meth:`measure` gives.
        sense: +1 if that figure is better when higher, else −1.
        polishes_in_place: Whether every Gauss–Newton step shows in the working phases, and so has a figure.
    """

    metric: str
    sense: int
    polishes_in_place = False

    def __init__(self, stack: Tunable, phases: Tensor) -> None:
        self.stack, self.phases = stack, phases
        self.others: dict[str, Tensor] = {}

    @abstractmethod
    def objective(self) -> Objective:
        """The objective at the working phases."""

    @abstractmethod
    def differentiate(self, quantize: bool, progress: float) -> tuple[Tensor, Tensor]:
        """Put the training loss's gradient on the trained variables. Returns that loss, and the metric.

        ``progress`` is the part of the Adam steps that is done.
        """

    @abstractmethod
    def measure(self, quantize: bool = True) -> float:
        """The metric at the working phases."""

    def trained(self) -> list[Tensor]:
        """The variables beside the phases that Adam trains."""
        return []

    def polish(self, steps: int, advance: Advance = ignore_progress) -> None:
        """Take Gauss–Newton steps on the continuous phases."""
        self.move_to(polish(self.objective(), self.phases, steps, advance))

    def anneal(self, sweeps: int, generator: torch.Generator, advance: Advance = ignore_progress) -> None:
        """Sweep the rounded phases with noise that fades. No design ends worse than it starts."""
        self.move_to(anneal(self.objective(), self.phases, sweeps, generator, advance))

    def alternate(self) -> None:
        """Take one step in the variables that are not phases, where they are not functions of the phases."""
        return

    def settle(self) -> None:
        """Bring those variables to their best for the rounded phases."""
        return

    def export(self) -> None:
        """Write the rounded phases, and the variables that go with them, into the model."""
        self.stack.write(self.phases)

    def state(self) -> dict[str, Tensor]:
        """A copy of all working variables."""
        return {
            name: value.detach().clone() for name, value in ({"phases": self.phases} | self.others).items()
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        """Go back to a :meth:`state`."""
        for name, value in ({"phases": self.phases} | self.others).items():
            value.detach().copy_(state[name])

    def fork(self, state: dict[str, Tensor] | None = None) -> Self:
        """The same problem with working variables of its own: a copy of ``state``, or of these."""
        other = copy.copy(self)
        other.others = self.state()
        other.phases = other.others.pop("phases")
        if state is not None:
            other.restore(state)
        return other

    def move_to(self, phases: Tensor) -> None:
        """Replace the working phases."""
        self.phases.detach().copy_(phases)


class Guard:
    """Remembers a problem's best state, and falls back to it when a solver diverges.

    Attributes:
        best: The best metric seen, and ``state`` the variables that had it.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self.best, self.state = problem, -problem.sense * math.inf, problem.state()

    def check(self, value: float) -> float:
        """Pass on the metric of the present state. If it is not finite, export the best state and raise."""
        problem = self._problem
        if not math.isfinite(value):
            problem.restore(self.state)
            problem.settle()
            problem.export()
            raise DivergenceError(
                f"training diverged ({problem.metric} became {value}): lower the learning rate, "
                "or widen a gap that is far below the pitch"
            )
        if problem.sense * value > problem.sense * self.best:
            self.best, self.state = value, problem.state()
        return value
