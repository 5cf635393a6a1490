"""Fit a twin of a stack to the responses of the device that was built."""

import copy
import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from simtorch.errors import DivergenceError, InputError
from simtorch.hardware.estimation import Estimator
from simtorch.hardware.probes import Probes
from simtorch.hardware.twin import Calibration, check_calibrable, make_nominal
from simtorch.nn.linearity import uncompiled
from simtorch.nn.precision import without_autocast
from simtorch.nn.stack import MetasurfaceStack

_HELD_OUT_EVERY = 8
_MOST_ROUNDS = 12
# A twin with a held-out error above the first has explained nothing, and above the second too little.
_USELESS_DB, _POOR_DB = -1.0, -10.0
# A fit that is this much better on its own probes than on others has learnt their noise.
_OVERFIT_DB = 3.0


def calibrate(
    stack: MetasurfaceStack,
    phases: Tensor | ArrayLike,
    responses: Tensor | ArrayLike,
    *,
    measured: Tensor | ArrayLike | None = None,
    intensity: bool = False,
    keep_cables: bool = True,
) -> MetasurfaceStack:
    """A twin of ``stack``: a copy with the errors that best explain a device's measured responses.

    It fits each plane's shift and gap, each atom's gain and phase, stuck atoms, and a complex gain for each
    input and output cable. ``twin.calibration`` has them, and the error on probes that were held out. It
    warns when the probes are too few, and refuses responses that no twin of this stack explains.

    Args:
        stack: The nominal design. It is not changed; a :class:`Device` or earlier calibration on it is
            ignored.
        phases: The settings that were probed, ``[probes, atoms]``, radians. Random states serve best. For
            branches that are separate atoms, as in SIM₁, ``[probes, branches, atoms]``.
        responses: The device's matrix at each, ``[probes, (branches,) outputs, inputs]``, in the stack's sign
            convention.
        measured: True for the entries that were read; it broadcasts to ``responses``. By default all.
        intensity: The responses are powers |response|². They leave the phase of each port unknown.
        keep_cables: Whether the cables stay in use, and so belong to the twin. If not, they are fitted and
            left out, and with them any error that cannot be told from theirs.
    """
    stack = uncompiled(stack)
    if not isinstance(stack, MetasurfaceStack):
        raise InputError(
            f"expected a MetasurfaceStack, got {type(stack).__name__}; of SIM1 or a modulator, give its "
            ".stack"
        )
    # The unknowns live on the CPU. Naming it as the default slows every operation, so that is done only if
    # needed.
    on_cpu = nullcontext() if torch.empty(0).device.type == "cpu" else torch.device("cpu")
    with on_cpu, torch.inference_mode(False), torch.enable_grad(), without_autocast(stack.like()):
        twin = copy.deepcopy(stack)
        make_nominal(twin)
        twin.check_linear()
        probes = Probes.checked(twin, phases, responses, measured, intensity)
        check_calibrable(twin, probes.values.shape[1:-2])
        _fit(twin, probes, keep_cables).apply_to(twin)
    return twin


def _fit(stack: MetasurfaceStack, probes: Probes, keep_cables: bool) -> Calibration:
    held = torch.arange(len(probes)) % _HELD_OUT_EVERY == 1
    seen, unseen = probes[~held], probes[held]
    estimator = Estimator(stack, seen)

    @torch.no_grad()
    def error_db(part: Probes) -> float:
        return part.nmse_db(estimator.matrices(part))

    nominal_db = error_db(seen)
    estimator.align(seen)
    _settle(lambda: estimator.refine(seen), lambda: error_db(seen))
    figures = {"held_out_db": error_db(unseen), "fitted_db": error_db(seen), "nominal_db": nominal_db}
    _judge(probes, estimator.unknowns, figures["held_out_db"], figures["fitted_db"])
    # The held-out probes have given their verdict, and now count like the others.
    estimator.refine(probes)
    errors: dict[str, Any] = estimator.errors()
    if not all(values.isfinite().all() for values in errors.values()):
        raise DivergenceError("the twin's fit diverged; measure more probes")
    errors["output_gains"] = errors["output_gains"] * probes.unit
    for name in () if keep_cables else ("input_gains", "output_gains"):
        errors[name] = torch.ones_like(errors[name])
    errors |= figures
    return Calibration(**errors)


def _settle(refine: Callable[[], None], error_db: Callable[[], float]) -> None:
    """Refine until a round changes next to nothing."""
    before = math.inf
    for _ in range(_MOST_ROUNDS):
        refine()
        if abs((now := error_db()) - before) < 0.05:
            return
        before = now


def _judge(probes: Probes, unknowns: int, held_out_db: float, fitted_db: float) -> None:
    """Refuse a useless fit, and warn of a doubtful one."""
    figures = f"{held_out_db:.1f} dB on held-out probes and {fitted_db:.1f} dB on those it fitted"
    causes = "check that the responses are of this stack, in the order of its probes and ports, and in its "
    causes += "sign convention"
    scarce = probes.count < unknowns
    if not held_out_db < _USELESS_DB and not scarce:
        raise InputError(
            f"no twin of this stack explains the responses: its error is {figures}; {causes}, or measure more"
        )
    if scarce or held_out_db > max(fitted_db + _OVERFIT_DB, -50):
        warnings.warn(
            f"{len(probes)} probes are too few: they give {probes.count:,} numbers for {unknowns:,} "
            f"unknowns, and the twin's error is {figures}; measure more",
            stacklevel=4,
        )
    elif held_out_db > _POOR_DB:
        warnings.warn(
            f"the twin's error is {figures}. Unless the responses are that noisy, the device has errors "
            f"that a twin cannot express; or {causes}",
            stacklevel=4,
        )
    seen = probes.measured.any(0)
    if missed := int((~seen.any(-1)).sum() + (~seen.any(-2)).sum()):
        warnings.warn(
            f"{missed} of the ports were never measured, so the twin only guesses their gains", stacklevel=4
        )
