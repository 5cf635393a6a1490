"""How much effort our solver spends."""

from dataclasses import dataclass, field

from simtorch.errors import InputError, check_count, check_positive, check_share
from simtorch.solvers.stages.rounding import Rounding
from simtorch.values import storable


@storable
@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The effort spent on each stage of a design. The defaults suit :func:`simtorch.fit_operator`.

    Args:
        steps: Adam steps.
        learning_rate: Adam's peak step, radians. It rises briefly, then falls to zero along a cosine.
        momentum: Adam's β₁, below 1. A fit of thousands of steps ends lower with 0.99 and a larger step.
        quantized_share: The first part of the steps, from 0 to 1, that runs through the straight-through
            quantiser.
        throughput_weight: NMSE that a fit gives up for each e-fold of energy passed. ``None`` takes the
            variance of the rounding error, which is zero for continuous phases.
        newton_steps: Gauss–Newton steps after Adam.
        rounding: Error-feedback rounding; ``None`` rounds each phase to its nearest state.
        annealing: Noisy E-BCD sweeps, used at one or two bits only.
        sweeps: Most E-BCD sweeps.
    """

    steps: int = 1000
    learning_rate: float = 0.3
    quantized_share: float = 0.25
    throughput_weight: float | None = None
    newton_steps: int = 4
    rounding: Rounding | None = field(default_factory=Rounding)
    annealing: int = 40
    sweeps: int = 10
    momentum: float = 0.95

    def __post_init__(self) -> None:
        for name in ("steps", "newton_steps", "annealing", "sweeps"):
            check_count(name, getattr(self, name), minimum=0, maximum=10**8)
        check_positive("learning_rate", self.learning_rate)
        if self.throughput_weight is not None:
            check_positive("throughput_weight", self.throughput_weight, or_zero=True)
        check_share("quantized_share", self.quantized_share)
        check_share("momentum", self.momentum)
        if self.momentum == 1:
            raise InputError("momentum must be below 1, where Adam would never move")
