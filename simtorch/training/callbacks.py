"""What follows Adam in each of our modules. The stages run once, when its steps end, in the order given."""

from lightning import Callback

from simtorch.solvers.recipe import Recipe
from simtorch.solvers.solve import Polish, Round, Stage, Sweep, finishing_stages
from simtorch.solvers.stages.rounding import Rounding
from simtorch.training.base import StageCallback
from simtorch.values import takes_configs


class NewtonPolish(StageCallback):
    """Take ``steps`` Gauss–Newton steps on the continuous phases."""

    def __init__(self, steps: int = 4) -> None:
        super().__init__(Polish(steps))
        self.steps = steps


class ErrorFeedbackRounding(StageCallback):
    """Round the phases a few at a time, while the others make up for the error."""

    @takes_configs
    def __init__(self, rounding: Rounding | None = None) -> None:
        self.rounding = rounding or Rounding()
        super().__init__(Round(self.rounding))


class EBCD(StageCallback):
    """Element-wise block coordinate descent on the rounded phases. It never worsens the objective.

    Args:
        sweeps: Most sweeps over all layers.
        annealing: Noisy sweeps before those, used at one or two bits only.
    """

    def __init__(self, sweeps: int = 10, annealing: int = 0) -> None:
        super().__init__(Sweep(sweeps, annealing))
        self.sweeps, self.annealing = sweeps, annealing


_CALLBACKS: dict[type[Stage], type[StageCallback]] = {
    Polish: NewtonPolish,
    Round: ErrorFeedbackRounding,
    Sweep: EBCD,
}


@takes_configs
def finishing_callbacks(recipe: Recipe) -> list[Callback]:
    """The callbacks that carry out the rest of a recipe."""
    return [_CALLBACKS[type(stage)](**vars(stage)) for stage in finishing_stages(recipe)]
