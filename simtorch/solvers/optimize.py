"""Design any stack for any loss."""

from collections.abc import Iterable

from torch import Tensor

from simtorch.errors import InputError, check_count
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.objectives.autodiff import Loss
from simtorch.solvers.problems.base import start_phases
from simtorch.solvers.problems.loss import LossProblem, extra_tensors
from simtorch.solvers.recipe import Recipe
from simtorch.solvers.solve import solve, solving
from simtorch.solvers.tunable import Tunable


def loss_recipe(stack: Tunable, warm_start: bool) -> Recipe:
    """The default effort of :func:`optimize`."""
    return Recipe(learning_rate=0.05 if warm_start else 0.3)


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
        recipe: The effort. The default is ``Recipe()``, with fewer stages where they would take many minutes.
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
