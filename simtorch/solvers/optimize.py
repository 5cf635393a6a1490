"""Design any stack for any loss."""

from collections.abc import Iterable
from dataclasses import replace

from torch import Tensor

from simtorch.errors import InputError, check_count
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.objectives.autodiff import Loss
from simtorch.solvers.problems.base import start_phases
from simtorch.solvers.problems.loss import LossProblem, extra_tensors
from simtorch.solvers.recipe import Recipe
from simtorch.solvers.solve import solve, solving
from simtorch.solvers.stages.newton import WINDOW
from simtorch.solvers.stages.rounding import Rounding
from simtorch.solvers.tunable import Tunable
from simtorch.values import takes_configs

# Above this size, of the atoms and of the matrix's real numbers alike, a curvature takes minutes to find.
_LARGEST_CURVATURE = 2000
# The most matrix entries that one sweep of trials may handle, for each design.
_LARGEST_SWEEP = 2e8


def loss_recipe(stack: Tunable, warm_start: bool) -> Recipe:
    """The default effort of :func:`optimize`."""
    steps, atoms = stack.cascade.steps, sum(stack.layer_sizes)
    entries = steps[0].hop.num_inputs * steps[-1].hop.num_outputs
    recipe = Recipe(learning_rate=0.05 if warm_start else 0.3, newton_steps=8, annealing=20)
    if stack.coarseness < 8:
        # Fine codebooks end near the continuous optimum, where the luck of a rounding is what is left.
        recipe = replace(recipe, rounding=Rounding(attempts=3), sweeps=3)
    if (
        min(atoms, 2 * entries) > _LARGEST_CURVATURE
        or atoms > WINDOW
        or atoms * entries > _LARGEST_SWEEP / 10
    ):
        recipe = replace(recipe, newton_steps=0, rounding=None, quantized_share=1.0)
    if float(stack.state_counts().clamp(max=256).sum()) * entries > _LARGEST_SWEEP:
        recipe = replace(recipe, sweeps=0, annealing=0)
    return recipe


@takes_configs
def optimize(
    stack: MetasurfaceStack,
    loss: Loss,
    seed: int = 0,
    *,
    recipe: Recipe | None = None,
    extra: Tensor | Iterable[Tensor] = (),
    warm_start: bool = False,
) -> Tensor:
    """Choose a stack's phases, in place, to minimise a loss of its matrix.

    The loss gets every stage of :func:`fit_operator`, with its curvature from autograd. Layers end on their
    states, and frozen ones are left as they are.

    Args:
        stack: Layers and hops. With batched phases, each entry is a design of its own.
        loss: Maps matrices ``[..., outputs, inputs]`` to real values ``[...]``; lower is better. It must be
            differentiable, and give the same value each time.
        seed: Seeds the start and the annealing.
        recipe: The effort. The default is near ``Recipe()``, without those stages that would take many
            minutes: the second-order ones above 5,000 atoms, and the sweeps for large matrices.
        extra: Other tensors that the loss reads and that are trained too, in place, such as power shares.
            Their scale should be about one.
        warm_start: Start from the present phases, with smaller steps. No design then ends worse than it was.

    Returns:
        The loss of each rounded design, ``[...]``.
    """
    check_count("seed", seed, minimum=0)
    if not isinstance(recipe, Recipe | None):
        raise InputError(f"optimize takes a Recipe, got {type(recipe).__name__}")
    with solving():
        tunable = Tunable(stack)
        phases = tunable.phases() if warm_start else start_phases(tunable.phases(), seed)
        problem = LossProblem(tunable, loss, phases, extra_tensors(extra), warm_start)
        solve(problem, recipe or loss_recipe(tunable, warm_start), seed)
        return problem.losses()
