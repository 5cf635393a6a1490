"""The modulators: from port-subcarrier signals to the samples of a block with its cyclic prefix."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from simtorch.errors import InputError, check_count
from simtorch.nn.build import StackSpec, build_hops, build_stack
from simtorch.nn.diffraction import Contact, as_field
from simtorch.nn.stack import MetasurfaceStack, Phases


def add_prefix(slots: Tensor, cp_length: int, dim: int) -> Tensor:
    """Put the last ``cp_length`` slots along ``dim`` in front, going round again if there are too few."""
    count = slots.shape[dim]
    return slots.index_select(dim, torch.arange(-cp_length, count, device=slots.device) % count)


class Modulator(nn.Module):
    """What every SIM₂ offers. Maps ``[..., subcarriers, ports]`` to a waveform ``[..., slots, ports]``.

    Args:
        num_ports: Transmit ports N.
        num_subcarriers: Subcarriers K.
        cp_length: Samples in the prefix. A block has K + cp_length slots.
    """

    def __init__(self, num_ports: int, num_subcarriers: int, cp_length: int) -> None:
        super().__init__()
        check_count("num_ports", num_ports)
        check_count("num_subcarriers", num_subcarriers)
        check_count("cp_length", cp_length, minimum=0)
        self.num_ports, self.num_subcarriers, self.cp_length = num_ports, num_subcarriers, cp_length

    def _check_signals(self, signals: Tensor) -> None:
        if signals.shape[-2:] != (self.num_subcarriers, self.num_ports):
            raise InputError(
                f"expected signals of shape [..., {self.num_subcarriers}, {self.num_ports}], "
                f"got {list(signals.shape)}"
            )

    def extra_repr(self) -> str:
        return f"ports={self.num_ports}, subcarriers={self.num_subcarriers}, cp={self.cp_length}"


class IdealModulator(Modulator):
    """The digital modulator: a unitary IDFT on each port, then the prefix."""

    def forward(self, signals: Tensor) -> Tensor:
        self._check_signals(signals)
        return add_prefix(torch.fft.ifft(signals, dim=-2, norm="ortho"), self.cp_length, dim=-2)


class WaveModulator(Modulator):
    """A modulator made of metasurfaces: slot t radiates diag(β[t]) · Q[t] · x.

    Its *free* phases are those that a fit chooses, ``[fitted slots, atoms]``; every slot's phases follow
    from them. Wherever ``phases`` is accepted it replaces the free phases.

    Args:
        spec: The hardware; by default the paper's 9 layers of width 10 at 6 bits.
    """

    _gains: Tensor

    def __init__(
        self, num_ports: int, num_subcarriers: int, cp_length: int, spec: StackSpec | None = None
    ) -> None:
        super().__init__(num_ports, num_subcarriers, cp_length)
        self.spec = spec or StackSpec(layers=9)
        check_count("SIM2's layers", self.spec.layers, minimum=2)
        entry, hidden = (num_ports, num_subcarriers), (self.spec.width, num_subcarriers)
        num_fitted = self._build([entry, entry, *[hidden] * (self.spec.layers - 2), (num_ports, 1)])
        # Real and imaginary parts, because PyTorch's casts mistreat a complex buffer.
        self.register_buffer("_gains", torch.tensor([1.0, 0.0]).repeat(num_fitted, num_ports, 1))

    def _build(self, planes: list[tuple[int, int]]) -> int:
        """Create the layers, and return the number of fitted slots."""
        raise NotImplementedError

    @property
    def stack(self) -> MetasurfaceStack:
        """The stack of the first slot after the prefix. Given other phases, it evaluates any slot."""
        raise NotImplementedError

    def phases(self) -> Tensor:
        """The free phases ``[fitted slots, atoms]``, not rounded. Fitted slots start after the prefix."""
        raise NotImplementedError

    def set_phases(self, phases: Tensor) -> None:
        """Copy the free phases ``[fitted slots, atoms]`` into the parameters."""
        raise NotImplementedError

    def _body_phases(self, phases: Phases | None, quantize: bool = True) -> Tensor:
        """Phases of the K slots after the prefix."""
        phases = self.phases() if phases is None else phases
        return self.stack.quantize(phases) if quantize else self.stack._packed(phases)

    def slot_phases(self, phases: Phases | None = None) -> Tensor:
        """What the hardware is set to in every slot, ``[..., slots, atoms]``: rounded, prefix included."""
        return add_prefix(self._body_phases(phases), self.cp_length, dim=-2)

    @property
    def beta(self) -> Tensor:
        """The complex output gains β, ``[slots, ports]``."""
        gains = torch.view_as_complex(self._gains).expand(self.num_subcarriers, -1)
        return add_prefix(gains, self.cp_length, dim=0)

    @torch.no_grad()
    def set_beta(self, beta: Tensor) -> None:
        """Set the output gains of the fitted slots, complex ``[fitted slots, ports]``."""
        self._gains.copy_(torch.view_as_real(beta.resolve_conj()))

    def matrix(self, phases: Phases | None = None, *, quantize: bool = True) -> Tensor:
        """Q[t] without β, ``[..., slots, ports, subcarriers · ports]``, all slots in one batched pass."""
        body, stack = self._body_phases(phases, quantize), self.stack
        if stack.faults is None:
            return add_prefix(self._nominal_matrix(body), self.cp_length, dim=-3)
        parts = stack._linear_parts()
        factors = stack.transmissions(add_prefix(body, self.cp_length, dim=-2), quantize=False)
        matrix = stack.faults.matrix(parts, factors, slots=True)
        if not stack.faults.imperfections.bandwidth:
            return matrix
        change = stack.faults.dispersion(parts, factors, self.num_subcarriers)
        return matrix + add_prefix(change, self.cp_length, dim=-3)

    def _nominal_matrix(self, body: Tensor) -> Tensor:
        return self.stack.matrix(body, quantize=False)

    def operator(self, phases: Phases | None = None, *, quantize: bool = True) -> Tensor:
        """The calibrated operator diag(β[t]) · Q[t], shaped like :meth:`matrix`."""
        return self.beta.unsqueeze(-1) * self.matrix(phases, quantize=quantize)

    def forward(self, signals: Tensor, phases: Phases | None = None) -> Tensor:
        self._check_signals(signals)
        operator = self.operator(phases)
        stacked = as_field(signals.flatten(-2), operator.shape[-1], operator.dtype)
        return torch.einsum("...tni,...i->...tn", operator, stacked)


class SIM2(WaveModulator, nn.ModuleList):
    """The paper's modulator: every layer takes new phases in every slot.

    ``sim2[t]`` is the :class:`MetasurfaceStack` of slot t. A prefix slot is the same module as its twin
    ``sim2[t + K]``, so the prefix is exactly cyclic, and all slots share their diffraction.
    """

    def _build(self, planes: list[tuple[int, int]]) -> int:
        hops = build_hops(self.spec, planes)
        count = self.num_subcarriers
        # Each stack is registered once: torch.func does not restore a module that has two names.
        for slot in range(self.cp_length, self.cp_length + count):
            self.add_module(str(slot), build_stack(self.spec, hops))
        return count

    def __len__(self) -> int:
        return self.cp_length + self.num_subcarriers

    def __iter__(self) -> Iterator[MetasurfaceStack]:
        body = self._body()
        return (body[slot % len(body)] for slot in range(-self.cp_length, len(body)))

    def __getitem__(self, index: Any) -> Any:
        slots = list(self)[index]
        return nn.ModuleList(slots) if isinstance(index, slice) else slots

    def _body(self) -> list[Any]:
        return list(self._modules.values())

    @property
    def stack(self) -> MetasurfaceStack:
        return self._body()[0]

    def phases(self) -> Tensor:
        return torch.stack([slot.phases() for slot in self._body()])

    def set_phases(self, phases: Tensor) -> None:
        for slot, slot_phases in zip(self._body(), phases, strict=True):
            slot.set_phases(slot_phases)


class ShiftModulator(WaveModulator):
    """A modulator in which only the first layer switches, and one fit serves all slots.

    Slot t's target is the first slot's times the ramp exp(j2πkt / K) over subcarriers k. The first layer
    touches SIM₁'s last and applies that ramp. Where K divides 2^bits the ramp is exact, and there is no
    inter-carrier interference whatever the error of the fit.
    """

    def _build(self, planes: list[tuple[int, int]]) -> int:
        hops = build_hops(self.spec, planes[1:])
        self.shared = build_stack(self.spec, [Contact(hops[0].source), *hops])
        return 1

    @property
    def stack(self) -> MetasurfaceStack:
        return self.shared

    def phases(self) -> Tensor:
        return self.shared.phases().unsqueeze(0)

    def set_phases(self, phases: Tensor) -> None:
        self.shared.set_phases(phases[0])

    def _body_phases(self, phases: Phases | None, quantize: bool = True) -> Tensor:
        fixed = super()._body_phases(phases, quantize)
        ramp = self._ramp(fixed)
        ramped = fixed + nn.functional.pad(ramp, (0, fixed.shape[-1] - ramp.shape[-1]))
        return self.shared.quantize(ramped) if quantize else ramped

    def _ramp(self, like: Tensor) -> Tensor:
        """The first layer's extra phase, ``[K slots, subcarriers · ports]``."""
        count, bits = self.num_subcarriers, self.spec.bits
        index = torch.arange(count, device=like.device)
        steps, per_turn = torch.outer(index, index) % count, count
        if bits is not None:
            # Rounded in integers, so that a tie falls the same way in every precision.
            steps, per_turn = (2 * steps * 2**bits + count) // (2 * count), 2**bits
        return (steps.to(like.dtype) * (math.tau / per_turn)).repeat_interleave(self.num_ports, dim=-1)

    def _nominal_matrix(self, body: Tensor) -> Tensor:
        # The layers behind the first are the same in every slot, so they are multiplied out once.
        entry = self.num_ports * self.num_subcarriers
        behind = self.shared[1:].matrix(body[..., :1, entry:], quantize=False)  # type: ignore[operator]
        return behind * self.shared.layers[0].transmission(body[..., :entry], quantize=False).unsqueeze(-2)
