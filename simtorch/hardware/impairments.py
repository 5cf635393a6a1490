"""How far built hardware may be from its design."""

from dataclasses import dataclass, fields

from simtorch.errors import InputError, check_positive


@dataclass(frozen=True, kw_only=True)
class Imperfections:
    """The size of each imperfection; zero switches it off. A :class:`Device` applies them to a model.

    Args:
        phase_noise: Standard deviation of each atom's static phase error, radians.
        phase_jitter: The same for an error that is fresh in each slot of a modulator.
        stuck_fraction: Probability that an atom stays in one random state.
        misalignment: Standard deviation of each plane's x and y, metres.
        gap_error: Standard deviation of each gap, metres.
        settling: The part of a modulator's switching step that is still to go when a slot is sampled.
        bandwidth: A modulator's sample rate in hertz, over which its hops are dispersive.
        reflection: Amplitude that each layer reflects.
        mutual_coupling: Amplitude that an atom passes to each nearest neighbour, to first order.
    """

    phase_noise: float = 0.0
    phase_jitter: float = 0.0
    stuck_fraction: float = 0.0
    misalignment: float = 0.0
    gap_error: float = 0.0
    settling: float = 0.0
    bandwidth: float = 0.0
    reflection: float = 0.0
    mutual_coupling: float = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            check_positive(field.name, getattr(self, field.name), or_zero=True)
        if self.stuck_fraction > 1:
            raise InputError(f"stuck_fraction must be at most 1, got {self.stuck_fraction!r}")
        for name in ("settling", "reflection", "mutual_coupling"):
            if getattr(self, name) >= 1:
                raise InputError(f"{name} must be below 1, got {getattr(self, name)!r}")
