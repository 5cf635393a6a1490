"""What follows Adam in both stages. Each callback runs once, when training ends, in the order given."""

from typing import Any

from lightning import Callback

from simtorch.errors import check_count
from simtorch.solvers.problems import PrecoderProblem
from simtorch.solvers.recipe import Recipe, round_phases, sweep_phases
from simtorch.solvers.stages.rounding import Rounding
from simtorch.training.progress import progress_bar


class NewtonPolish(Callback):
    """Take ``steps`` Gauss–Newton steps on the continuous phases."""

    def __init__(self, steps: int = 4) -> None:
        check_count("steps", steps, minimum=0)
        self.steps = steps

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        with progress_bar("Gauss–Newton") as advance:

            def step_done(fraction: float) -> None:
                advance(fraction)
                # A fit finishes a few slots at a time, so only a precoder has a curve to show here.
                if isinstance(pl_module.problem, PrecoderProblem):
                    pl_module.record(quantize=False)

            pl_module.problem.polish(self.steps, step_done)
        pl_module.record(quantize=False)


class ErrorFeedbackRounding(Callback):
    """Round the phases a few at a time, while the others make up for the error."""

    def __init__(self, rounding: Rounding | None = None) -> None:
        self.rounding = rounding or Rounding()

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        with progress_bar("Rounding") as advance:
            round_phases(pl_module.problem, self.rounding, pl_module.seed, advance)
        pl_module.record()


class EBCD(Callback):
    """Element-wise block coordinate descent on the rounded phases. It never worsens the objective.

    Args:
        sweeps: Most sweeps over all layers.
        annealing: Noisy sweeps before those, used at one or two bits only.
    """

    def __init__(self, sweeps: int = 10, annealing: int = 0) -> None:
        check_count("sweeps", sweeps, minimum=0)
        check_count("annealing", annealing, minimum=0)
        self.sweeps, self.annealing = sweeps, annealing

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        with progress_bar("E-BCD") as advance:
            sweep_phases(pl_module.problem, self.sweeps, self.annealing, pl_module.seed, advance)
        pl_module.record()


def finishing_callbacks(recipe: Recipe) -> list[Callback]:
    """The callbacks that carry out the rest of a recipe."""
    rounding = [] if recipe.rounding is None else [ErrorFeedbackRounding(recipe.rounding)]
    return [NewtonPolish(recipe.newton_steps), *rounding, EBCD(recipe.sweeps, recipe.annealing)]
