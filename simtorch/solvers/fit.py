"""Fit any stack to any matrix."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.nn.modulators.sim2 import WaveModulator
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.layerwise import PaperRecipe
from simtorch.solvers.problems import FitProblem, start_phases
from simtorch.solvers.recipe import Recipe
from simtorch.solvers.solve import solve
from simtorch.solvers.stages.newton import WINDOW

MODULATOR_RECIPE = Recipe(steps=3000, learning_rate=1.2)


@dataclass(frozen=True)
class FitResult:
    """What a fit reached, measured on the rounded phases that it left in the model.

    Attributes:
        nmse_db: ‖diag(gains)·matrix − target‖² / ‖target‖² in dB; for a batch, of the mean.
        gains: The output gains β, complex ``[..., outputs]``.
    """

    nmse_db: float
    gains: Tensor


def fit_operator(
    stack: MetasurfaceStack,
    target: Tensor,
    scale: str = "global",
    seed: int = 0,
    *,
    recipe: Recipe | PaperRecipe | None = None,
) -> FitResult:
    """Choose a stack's phases, in place, so that its matrix is ``target`` up to output gains.

    The fit starts from seeded phases, not from the stack's own. Layers with ``bits`` end on their states.

    Args:
        stack: Layers and hops. With batched phases, each entry is fitted separately.
        target: ``[..., outputs, inputs]``, real or complex; a tensor or an array.
        scale: The free gain: one ``"global"`` complex number, one for each ``"row"``, or ``"none"``.
        seed: Seeds the start.
        recipe: The effort. The default is ``Recipe()``, without its second-order stages above 10,000 atoms.
    """
    if not isinstance(stack, MetasurfaceStack) or not stack.layers:
        raise InputError("fit_operator needs a MetasurfaceStack with at least one MetasurfaceLayer")
    if recipe is None:
        large = sum(stack.layer_sizes) > 2 * WINDOW
        recipe = replace(Recipe(), newton_steps=0, rounding=None) if large else Recipe()
    return _fit(stack, torch.as_tensor(target), scale, seed, recipe)


def fit_modulator(
    modulator: WaveModulator, seed: int = 0, *, recipe: Recipe | PaperRecipe | None = None
) -> FitResult:
    """Fit a :class:`SIM2` or :class:`ShiftModulator` to the IDFT, in place, and set its β.

    The default recipe is that of ``simtorch run``. The result covers the fitted slots, without the prefix.
    """
    return _fit(modulator, None, "row", seed, recipe or MODULATOR_RECIPE)


def _fit(
    model: MetasurfaceStack | WaveModulator,
    target: Tensor | None,
    scale: str,
    seed: int,
    recipe: Recipe | PaperRecipe,
) -> FitResult:
    weight = recipe.throughput_weight if isinstance(recipe, Recipe) else None
    problem = FitProblem(model, target, start_phases(model.phases(), seed), scale, weight)
    solve(problem, recipe, seed)
    return FitResult(problem.measure(), problem.gains())
