"""What our Lightning modules share: the Adam loop, the design that they hold, and finishing it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule
from torch import Tensor, nn

from simtorch.errors import InputError, check_count
from simtorch.nn.precision import WaveModule
from simtorch.solvers.descent import adam, prepare_step
from simtorch.solvers.problems.base import Guard, Problem, start_phases
from simtorch.solvers.recipe import Recipe
from simtorch.solvers.solve import Stage, solving
from simtorch.solvers.tunable import Tunable
from simtorch.training import checkpoints
from simtorch.training.progress import progress_bar
from simtorch.values import takes_configs

_MOST_EPOCHS = 20


class StageCallback(Callback):
    """Asks one of our modules to run ``stage`` when its Adam steps end. Stages run in the order given."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit" and not isinstance(pl_module, PhaseTraining):
            raise InputError(
                f"{type(self).__name__} finishes an OperatorFit, a PrecoderDesign or a LossDesign, not a "
                f"{type(pl_module).__name__}; use LossDesign, or optimize(stack, loss, warm_start=True) "
                "afterwards"
            )

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        pl_module.finish()


class _KeepDesign(Callback):
    """Writes the best design into the model when training fails, before any checkpoint of that moment."""

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        pl_module.update_model()


class Batches(Sequence[int]):
    """An epoch of empty batches. The module counts its own steps, so there is no place to resume from."""

    def __init__(self, count: int) -> None:
        self._numbers = range(count)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        return self._numbers[index]

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Nothing to restore."""


class PhaseTraining(LightningModule, WaveModule):
    """Adam on all phases at once, for ``recipe.steps`` steps. It needs no data.

    The working phases of every layer and slot are one parameter, which keeps a step close to the cost of its
    matrix products. The model holds the best rounded design so far, and in the end the finished one.
    Finishing works on a copy, so a run that was cut short can still carry on as if it had not been.

    Attributes:
        problem: The design in progress, from the start of ``fit``.
        history: The metric before each Adam step, then as the finishing stages record it.
        steps_per_batch: Adam steps in one turn of Lightning's loop, which costs about as much as a step.
    """

    problem: Problem
    steps_per_batch = 1
    warm_start = False

    @takes_configs
    def __init__(self, phases: Tensor, recipe: Recipe, seed: int) -> None:
        super().__init__()
        check_count("seed", seed, minimum=0)
        if not isinstance(recipe, Recipe):
            raise InputError(f"a Lightning module takes a Recipe, got {type(recipe).__name__}")
        self.automatic_optimization = False
        self.phases = nn.Parameter(phases)
        self.recipe, self.seed = recipe, seed
        self.history: list[float] = []
        self._steps_done, self._resumed, self._unsaved = 0, False, False
        self._designs: dict[str, Any] = {}
        self._model_is_behind = False

    def tunable(self) -> Tunable:
        """The model's layers that are to be designed."""
        raise NotImplementedError

    def build_problem(self) -> Problem:
        """The problem whose working phases are this module's parameter."""
        raise NotImplementedError

    def arguments(self) -> dict[str, Any]:
        """What would build this module again."""
        return {"recipe": self.recipe, "seed": self.seed}

    def export(self, design: Problem) -> None:
        """Write a design into the model."""
        design.export()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if (self.trainer.min_steps or 0) > self.recipe.steps:
            raise InputError(f"min_steps is more than the recipe's {self.recipe.steps} steps")
        # By now the Trainer has settled the device and the precision.
        with solving(self.phases):
            present = self.tunable().phases()
            if present.shape != self.phases.shape:
                self._start_afresh("other frozen layers")
                self.phases.data = start_phases(present, self.seed)
            if self.warm_start and not self._designs:
                self.phases.data = present.clone()
            self.problem = self.build_problem()
            if self._designs and not self._is_same_problem():
                self._start_afresh("another target, link or loss")
        self._guard = Guard(self.problem)
        if "working" in self._designs:
            self.problem.restore(self._designs["working"])
            self._guard.best, self._guard.state = self._designs["best_metric"], self._designs["best"]
            # Measuring has put working values into any extra tensors.
            self._model_is_behind = True
            self.update_model()
        elif self.warm_start:
            self._guard.check(self.problem.measure())
        if not (self._resumed and self._steps_done >= self.recipe.steps):
            self._designs.pop("finished", None)
            del self.history[self._steps_done :]
        self._resumed, self._optimizer = False, adam(self.problem, self.recipe)
        return self._optimizer

    def _is_same_problem(self) -> bool:
        """Whether the best design so far still has the figure that it had."""
        best = self._designs["best"]
        if [value.shape for value in best.values()] != [
            value.shape for value in self.problem.state().values()
        ]:
            return False
        figures = self.problem.fork(best).measure(), self._designs["best_metric"]
        # Below −80 dB a fit's error is that of the arithmetic.
        now, then = (max(figure, -80) if self.problem.metric == "nmse_db" else figure for figure in figures)
        return math.isclose(now, then, rel_tol=1e-3, abs_tol=1e-6 * abs(self.history[0])) or math.isinf(then)

    def _start_afresh(self, cause: str) -> None:
        if self.trainer.ckpt_path is not None:
            raise InputError(
                f"the checkpoint was trained with {cause}; to start from its phases, use "
                "load_from_checkpoint and fit without ckpt_path"
            )
        self._steps_done, self.history, self._designs = 0, [], {}

    def configure_callbacks(self) -> Callback:
        return _KeepDesign()

    def _epoch_length(self) -> int:
        """The recipe is spread over the epochs, for the callbacks that act between them."""
        limit = self.trainer.max_epochs
        epochs = _MOST_EPOCHS if limit is None or limit < 1 else min(limit, _MOST_EPOCHS)
        return max(1, math.ceil(self.recipe.steps / self.steps_per_batch / epochs))

    def train_dataloader(self) -> Batches:
        return Batches(self._epoch_length())

    def training_step(self, batch: object) -> None:
        steps = range(self._steps_done, min(self._steps_done + self.steps_per_batch, self.recipe.steps))
        figures = {}
        with solving(self.phases):
            values = []
            for step in steps:
                figures["train_loss"], value = prepare_step(self.problem, self.recipe, step, self._optimizer)
                values.append(value)
                # The last step goes through Lightning's wrapper, so that global_step counts the batches.
                optimizer: Any = self.optimizers() if step == steps[-1] else self._optimizer
                optimizer.step()
            if steps:
                self._steps_done = steps.stop
                self.history += torch.stack(values).tolist()
                self._guard.check(self.problem.measure())
        self._designs |= {"best_metric": self._guard.best, "best": self._guard.state}
        self._designs["working"], self._model_is_behind = (
            self.problem.state(),
            "finished" not in self._designs,
        )
        if self._steps_done >= self.recipe.steps or self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True
            self.finish()
            self._unsaved = not steps
        metrics: dict[str, Any] = {"loss": figures["train_loss"].clone()} if figures else {}
        if len(self.history) != self.global_step:
            metrics["step"] = float(len(self.history) - 1)
        metrics.pop(self.problem.metric, None)
        self.log_dict(metrics, batch_size=1)
        self.log(self.problem.metric, self._held_metric(), prog_bar=True, batch_size=1)

    def _held_metric(self) -> float:
        return self.history[-1] if "finished" in self._designs else self._guard.best

    def finish(self) -> None:
        """Run the Trainer's finishing stages, unless they have run, and export the result."""
        if "finished" in self._designs:
            return
        design = self.problem.fork()
        del self.history[self._steps_done :]
        callbacks: Any = getattr(self.trainer, "callbacks")  # noqa: B009
        with solving(self.phases):
            for stage in (each.stage for each in callbacks if isinstance(each, StageCallback)):
                self._run_stage(stage, design)
            design.settle()
            if design.sense * (design.measure() - self._guard.best) < 0:
                design.restore(self._guard.state)
            self.record(design)
            self.export(design)
        self._designs["finished"], self._unsaved = design.state(), True
        self._model_is_behind = False

    def _run_stage(self, stage: Stage, design: Problem) -> None:
        with progress_bar(stage.label) as advance:

            def step_done(fraction: float) -> None:
                advance(fraction)
                if design.polishes_in_place and not stage.rounds:
                    self.record(design, quantize=False)

            stage.run(design, self.seed, step_done)
        self.record(design, stage.rounds)

    def record(self, design: Problem, quantize: bool = True) -> None:
        """Add the metric of a design that is being finished to the history and the logs."""
        if not math.isfinite(value := design.measure(quantize)):
            self._guard.check(value)
        self.history.append(value)
        for logger in self.loggers:
            logger.log_metrics({design.metric: value}, step=len(self.history) - 1)

    def update_model(self) -> None:
        """Write the best design so far into the model, unless it is there."""
        if self._model_is_behind:
            self._model_is_behind = False
            with solving(self.phases):
                self.export(self.problem.fork(self._designs.get("finished", self._designs["best"])))

    def on_train_epoch_end(self) -> None:
        self.update_model()

    def on_train_end(self) -> None:
        self.finish()
        self.trainer.callback_metrics[self.problem.metric] = self.phases.new_tensor(self._held_metric())
        checkpoints.save_finished(self.trainer, again=self._unsaved)

    def state_dict(self, *arguments: Any, **keywords: Any) -> Any:
        self.update_model()
        return super().state_dict(*arguments, **keywords)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        progress = {"steps_done": self._steps_done, "history": self.history, "designs": self._designs}
        checkpoints.add_record(checkpoint, self, self.arguments(), progress)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        progress = checkpoints.read_progress(checkpoint, self)
        self._steps_done, self._resumed = progress["steps_done"], True
        self.history, self._designs = list(progress["history"]), dict(progress["designs"])
        if self._trainer is not None:
            batches = math.ceil(self._steps_done / self.steps_per_batch)
            # Steps that are all done still need a turn of the loop in which to finish.
            owed = self._steps_done >= self.recipe.steps and "finished" not in self._designs
            checkpoints.set_position(checkpoint, batches, self._epoch_length(), owed)

    def __getstate__(self) -> dict[str, Any]:
        self.update_model()
        built = ("problem", "_guard", "_optimizer")
        return {name: value for name, value in super().__getstate__().items() if name not in built}

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *arguments: Any, **keywords: Any) -> Any:
        """Rebuild the module and its model, with nothing unpickled.

        A file holds no code, so pass a loss, or a model with classes of your own, again by its keyword.
        """
        keywords = {"weights_only": True} | keywords
        saved = checkpoints.read_arguments(checkpoint_path, cls, keywords)
        return super().load_from_checkpoint(checkpoint_path, *arguments, **saved | keywords)
