"""The whole wave-domain transmitter."""

from torch import Tensor, nn

from simtorch.errors import InputError
from simtorch.nn.modulators.base import Modulator
from simtorch.nn.phases import Phases
from simtorch.nn.precision import as_field
from simtorch.nn.sim1 import SIM1
from simtorch.nn.stack import MetasurfaceStack


class Transmitter(nn.Module):
    """SIM₁ then SIM₂: symbols ``[..., subcarriers, users]`` to the waveform ``[..., slots, ports]``.

    Args:
        sim1: The precoder.
        sim2: Any :class:`Modulator`.
    """

    def __init__(self, sim1: SIM1, sim2: Modulator) -> None:
        super().__init__()
        if (sim1.num_ports, sim1.num_subcarriers) != (sim2.num_ports, sim2.num_subcarriers):
            raise InputError(
                f"SIM1 has {sim1.num_ports} ports and {sim1.num_subcarriers} subcarriers, "
                f"SIM2 has {sim2.num_ports} and {sim2.num_subcarriers}"
            )
        stacks = (
            module for module in (*sim1.modules(), *sim2.modules()) if isinstance(module, MetasurfaceStack)
        )
        if len({stack.convention for stack in stacks} - {None}) > 1:
            raise InputError(
                "SIM1 and SIM2 have different sign conventions; give both specs the same convention"
            )
        self.sim1, self.sim2 = sim1, sim2

    def forward(
        self, symbols: Tensor, phases: Phases | None = None, power_loading: Tensor | None = None
    ) -> Tensor:
        """The waveform in √W, prefix included. ``phases`` and ``power_loading`` replace SIM₁'s own."""
        if self._tones() is None:
            return self.sim2(self.sim1(symbols, phases, power_loading))
        precoder, loaded = self.precoder(phases), self.sim1.loaded(symbols, power_loading)
        return self.sim2(
            (precoder @ as_field(loaded, self.sim1.num_users, precoder.dtype).unsqueeze(-1)).squeeze(-1)
        )

    def precoder(self, phases: Phases | None = None) -> Tensor:
        """SIM₁'s blocks as this modulator meets them. A ramp on the feeds makes them dispersive too."""
        return (
            self.sim1.matrix(phases)
            if (tones := self._tones()) is None
            else self.sim1.at_tones(tones, phases)
        )

    def _tones(self) -> list[float] | None:
        errors = self.sim1.stack.errors
        return (
            self.sim2.tone_frequencies(errors)
            if errors is not None and isinstance(self.sim2, Modulator)
            else None
        )
