"""Fit any stack to any matrix."""

import warnings
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike
from torch import Tensor

from simtorch.errors import InputError
from simtorch.link.rate import decibels
from simtorch.nn.linearity import uncompiled
from simtorch.nn.modulators.wave import WaveModulator
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.layerwise import PaperRecipe
from simtorch.solvers.objectives.operator import nmse
from simtorch.solvers.problems.base import start_phases
from simtorch.solvers.problems.fit import CombinerProblem, FitProblem, ModulatorProblem, best_beta, idft_rows
from simtorch.solvers.recipe import Recipe
from simtorch.solvers.solve import solve, solving
from simtorch.solvers.stages.newton import WINDOW
from simtorch.solvers.tunable import Tunable
from simtorch.values import takes_configs

MODULATOR_RECIPE = Recipe(steps=3000, learning_rate=1.2)
# A combiner has no nulls to keep, so the stages that follow Adam would gain it next to nothing.
COMBINER_RECIPE = Recipe(
    steps=1500, quantized_share=1.0, newton_steps=0, rounding=None, annealing=0, sweeps=0
)


@dataclass(frozen=True)
class FitResult:
    """What a fit reached, measured on the rounded phases that it left in the model.

    Attributes:
        nmse_db: ‖diag(gains)·matrix − target‖² / ‖target‖² in dB; for a batch, of the mean.
        gains: The output gains β, complex ``[..., outputs]``.
    """

    nmse_db: float
    gains: Tensor


@takes_configs
def fit_operator(
    stack: MetasurfaceStack,
    target: Tensor | ArrayLike,
    scale: str = "global",
    seed: int = 0,
    *,
    recipe: Recipe | PaperRecipe | None = None,
) -> FitResult:
    """Choose a stack's phases, in place, so that its matrix is ``target`` up to output gains.

    The fit starts from seeded phases, not from the stack's own. Layers with ``bits`` end on their states,
    and frozen layers are left as they are.

    Args:
        stack: Layers and hops. With batched phases, each entry is fitted separately.
        target: ``[..., outputs, inputs]``, real or complex; a tensor or an array.
        scale: The free gain: one ``"global"`` complex number, one for each ``"row"``, or ``"none"``.
        seed: Seeds the start.
        recipe: The effort. The default is ``Recipe()``, without its second-order stages above 10,000 atoms.
    """
    with solving():
        tunable = Tunable(stack)
        if recipe is None:
            large = sum(tunable.layer_sizes) > 2 * WINDOW
            recipe = replace(Recipe(), newton_steps=0, rounding=None) if large else Recipe()
        problem = FitProblem(tunable, target, start_phases(tunable.phases(), seed), scale, _weight(recipe))
        solve(problem, recipe, seed)
        return FitResult(problem.measure(), problem.gains())


@takes_configs
def fit_modulator(
    modulator: WaveModulator, seed: int = 0, *, recipe: Recipe | PaperRecipe | None = None
) -> FitResult:
    """Fit a :class:`WaveModulator`, such as :class:`SIM2`, to the IDFT, in place, and set its β.

    The default recipe is that of ``simtorch run``. The NMSE covers all K slots after the prefix, also those
    that are derived from the fitted ones; a warning says when they are much worse. A :class:`StaticModulator`
    is designed for its own loss instead, so its NMSE against the IDFT is large and of no consequence.
    """
    modulator = uncompiled(modulator)
    with solving():
        tunable, recipe = tunable_modulator(modulator), recipe or modulator_recipe(modulator)
        if not modulator.fits_idft:
            solve(CombinerProblem(modulator, tunable, start_phases(tunable.phases(), seed)), recipe, seed)
            body = modulator.operator().detach()[modulator.cp_length :]
            return FitResult(decibels(nmse(body, idft_rows(modulator)).mean()), best_beta(modulator))
        problem = ModulatorProblem(modulator, tunable, start_phases(tunable.phases(), seed), _weight(recipe))
        solve(problem, recipe, seed)
        result, fitted = FitResult(problem.measure(), problem.gains()), problem.fitted_slots_db()
    if result.nmse_db > max(fitted + 3, -100):
        warnings.warn(
            f"the fitted slots reach {fitted:.1f} dB, and the whole {type(modulator).__name__} only "
            f"{result.nmse_db:.1f} dB, so it leaves ICI: the other slots do not follow from them exactly. A "
            "ramp is exact only on a flat amplitude and on states that K divides; SIM2 fits every slot",
            stacklevel=2,
        )
    return result


def modulator_recipe(modulator: WaveModulator) -> Recipe:
    """The default effort for a modulator."""
    return MODULATOR_RECIPE if modulator.fits_idft else COMBINER_RECIPE


def tunable_modulator(modulator: WaveModulator) -> Tunable:
    """The layers of a modulator's fitted slots."""
    if not isinstance(modulator, WaveModulator):
        raise InputError(
            f"only a WaveModulator, such as SIM2, has phases to fit; got {type(modulator).__name__}"
        )
    return Tunable(*modulator.stacks(), slots=True)


def _weight(recipe: Recipe | PaperRecipe) -> float | None:
    return getattr(recipe, "throughput_weight", None)
