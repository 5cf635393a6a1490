"""The two design stages as Lightning modules."""

from collections.abc import Iterable
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from simtorch.link.rate import Link
from simtorch.nn.modulators.sim2 import WaveModulator
from simtorch.nn.sim1 import SIM1
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.fit import MODULATOR_RECIPE
from simtorch.solvers.precoder import PRECODER_RECIPE
from simtorch.solvers.problems import FitProblem, PrecoderProblem, Problem, start_phases
from simtorch.solvers.recipe import Guard, Recipe, adam, prepare_step

# A turn of Lightning's loop costs half as much as an Adam step, so one batch holds this many steps.
STEPS_PER_BATCH = 20
_FULLY_LOGGED_STEPS = 100


class PhaseTraining(LightningModule):
    """Adam on all phases at once, for ``recipe.steps`` steps of one epoch. It needs no data.

    The phases of every layer and slot are one parameter, which keeps a step close to the cost of its matrix
    products. When training ends, after the callbacks, the rounded design is written into the model.

    Attributes:
        problem: The design in progress, from the start of ``fit``.
        history: The metric before each Adam step, then as the finishing callbacks record it.
    """

    problem: Problem

    def __init__(self, phases: Tensor, recipe: Recipe, seed: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.phases = nn.Parameter(phases)
        self.recipe, self.seed = recipe, seed
        self.history: list[float] = []

    def build_problem(self) -> Problem:
        """The problem whose working phases are this module's parameter."""
        raise NotImplementedError

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # By now the Trainer has settled the device and the precision.
        self.problem = self.build_problem()
        self._guard, self._optimizer = Guard(self.problem), adam(self.phases)
        return self._optimizer

    def train_dataloader(self) -> Iterable[int]:
        # Lightning skips its end-of-training hooks when there is no batch at all.
        return range(len(self.history), max(self.recipe.steps, len(self.history) + 1), STEPS_PER_BATCH)

    def training_step(self, first: int) -> None:
        steps = range(first, min(first + STEPS_PER_BATCH, self.recipe.steps))
        for step in steps:
            loss, value = prepare_step(self.problem, self.recipe, step, self._optimizer, self._guard)
            self.history.append(value)
            if step == first or self.recipe.steps <= _FULLY_LOGGED_STEPS:
                self._log_metrics({"loss": float(loss), self.problem.metric: value})
            # The last step goes through Lightning's wrapper, so that global_step counts the batches.
            optimizer: Any = self.optimizers() if step == steps[-1] else self._optimizer
            optimizer.step()

    def record(self, quantize: bool = True) -> None:
        """Add the metric of the working phases to the history and the logs."""
        self.history.append(self._guard.check(self.problem.measure(quantize)))
        self._log_metrics({self.problem.metric: self.history[-1]})

    def _log_metrics(self, metrics: dict[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(metrics, step=len(self.history) - 1)

    def on_train_end(self) -> None:
        self._guard.check(self.problem.measure())
        self.problem.export()
        self.record()


class OperatorFit(PhaseTraining):
    """The offline stage: fit a stack to ``target``, or a modulator to the IDFT, with β in closed form.

    Args:
        model: A :class:`MetasurfaceStack`, :class:`SIM2` or :class:`ShiftModulator`.
        target: ``[..., outputs, inputs]``; leave it out for a modulator.
        scale: The free output gains, as for :func:`simtorch.fit_operator`.
        recipe: Its Adam settings are used here, and the rest by :func:`finishing_callbacks`.
        seed: Seeds the start.
    """

    def __init__(
        self,
        model: MetasurfaceStack | WaveModulator,
        target: Tensor | None = None,
        *,
        scale: str = "row",
        recipe: Recipe | None = None,
        seed: int = 0,
    ) -> None:
        default = MODULATOR_RECIPE if isinstance(model, WaveModulator) else Recipe()
        super().__init__(start_phases(model.phases(), seed), recipe or default, seed)
        self.model, self._target, self._scale = model, target, scale

    def build_problem(self) -> Problem:
        return FitProblem(self.model, self._target, self.phases, self._scale, self.recipe.throughput_weight)


class PrecoderDesign(PhaseTraining):
    """The online stage: raise the FP surrogate of the sum rate, under the link's MUI and ICI.

    Each step takes a KKT step in the power loading, sets η and y in closed form, and differentiates the
    surrogate in the phases.

    Args:
        sim1: The precoder. Its realisations must match the link's channels.
        link: Channels, coupling and power budget.
        loading: ``"fp"``, ``"water_filling"`` or ``"uniform"``.
        recipe: As for :class:`OperatorFit`, like ``seed``.
    """

    def __init__(
        self, sim1: SIM1, link: Link, *, loading: str = "fp", recipe: Recipe | None = None, seed: int = 0
    ) -> None:
        super().__init__(start_phases(sim1.stack.phases(), seed), recipe or PRECODER_RECIPE, seed)
        self.sim1, self._link, self._loading = sim1, link, loading

    def build_problem(self) -> Problem:
        return PrecoderProblem(self.sim1, self._link, self.phases, self._loading)
