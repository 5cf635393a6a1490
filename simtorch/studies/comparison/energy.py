"""The power that a transmitter draws. Every constant is an assumption; none is measured."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from simtorch.settings.schema import Settings

Cost = Annotated[float, Field(ge=0)]


@dataclass(frozen=True, kw_only=True)
class Parts:
    """What a transmitter is made of.

    Attributes:
        chains: RF chains at the sample rate, each with its converters and its share of the digital
            processing.
        feeds: Feeds that take a new symbol once a block.
        shifters: Phase shifters that are not atoms.
        biased_bits: Control bits of the atoms that are ever set again. A fabricated layer has none.
        switched_bits: Control bits, of atoms and shifters, that are set in every slot.
        gain_db: Gain that makes up for the metasurfaces' loss.
    """

    ports: int
    chains: int = 0
    feeds: int = 0
    shifters: int = 0
    biased_bits: int = 0
    switched_bits: int = 0
    gain_db: float = 0.0


class PowerModel(Settings):
    """The ``power_model`` keys."""

    amplifier_efficiency: Annotated[float, Field(gt=0, le=1)]
    gain_w_per_db: Cost
    chain_w: Cost
    feed_w: Cost
    shifter_w: Cost
    bias_w_per_bit: Cost
    switching_j_per_bit: Cost

    def watts(self, parts: Parts, radiated: float, sample_rate: float) -> dict[str, float]:
        """The power drawn by each kind of part, for ``radiated`` watts and a ``sample_rate`` in hertz."""
        return {
            "amplifiers_w": radiated / self.amplifier_efficiency
            + parts.ports * max(parts.gain_db, 0) * self.gain_w_per_db,
            "chains_w": parts.chains * self.chain_w
            + parts.feeds * self.feed_w
            + parts.shifters * self.shifter_w,
            "atoms_w": parts.biased_bits * self.bias_w_per_bit,
            "switching_w": parts.switched_bits * self.switching_j_per_bit * sample_rate,
        }
