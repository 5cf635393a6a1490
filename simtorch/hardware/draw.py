"""The errors of one built stack, and propagation through it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.hardware.impairments import Imperfections
from simtorch.nn.diffraction import Contact, Diffraction, as_field
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.optics import fft
from simtorch.optics.grid import SPEED_OF_LIGHT, Grid
from simtorch.optics.perturbed import PerturbedHop
from simtorch.optics.scattering import cascade, coupling_network


def hop_of(part: Any) -> Diffraction | Contact | None:
    """The propagation within a part of a stack; ``None`` for a module of another kind."""
    if isinstance(part, MetasurfaceLayer):
        return part.hop
    return part if isinstance(part, Diffraction | Contact) else None


class Faults:
    """One draw of a stack's errors. The tensors are on the CPU; set them, or ask for their gradients.

    Attributes:
        phase_errors: Radians, ``[(subcarriers,) atoms]``. Only SIM₁ has the subcarrier axis.
        stuck: Which atoms are stuck, same shape.
        stuck_phases: Where they are stuck, before rounding to a state.
        jitter: Radians, ``[slots, atoms]``; no slots outside a modulator.
        offsets: The (x, y) of the plane that ends each of the stack's modules, ``[modules, 2]``, metres.
        gap_errors: The error of each module's gap, ``[modules]``, metres.
    """

    phase_errors: Tensor
    stuck: Tensor
    stuck_phases: Tensor
    jitter: Tensor
    offsets: Tensor
    gap_errors: Tensor

    def __init__(
        self,
        imperfections: Imperfections,
        atoms: tuple[int, ...],
        num_parts: int,
        num_slots: int = 0,
        upstream: "Faults | None" = None,
    ) -> None:
        self.imperfections = imperfections
        self._atoms, self._num_parts, self._num_slots, self._upstream = atoms, num_parts, num_slots, upstream
        self._geometry: object = None
        self._weights: dict[tuple[int, float, bool], Tensor] = {}
        self._networks: dict[Grid, Tensor] = {}

    def redraw(self, generator: torch.Generator) -> None:
        """Draw every kind of error, in use or not, so that one seed gives the same pattern at any size."""

        def draw(law: Any, *shape: int) -> Tensor:
            return law(shape, generator=generator, dtype=torch.float64, device=generator.device).cpu()

        sizes = self.imperfections
        self.phase_errors = sizes.phase_noise * draw(torch.randn, *self._atoms)
        self.stuck = draw(torch.rand, *self._atoms) < sizes.stuck_fraction
        self.stuck_phases = math.tau * draw(torch.rand, *self._atoms)
        self.offsets = sizes.misalignment * draw(torch.randn, self._num_parts, 2)
        self.gap_errors = sizes.gap_error * draw(torch.randn, self._num_parts)
        self.jitter = sizes.phase_jitter * draw(torch.randn, self._num_slots, self._atoms[-1])

    def matrix(
        self, parts: Sequence[Any], factors: Sequence[Tensor], *, slots: bool = False, frequency: float = 0.0
    ) -> Tensor:
        """The operator ``[..., outputs, inputs]`` for the commanded ``factors``.

        Args:
            parts: The stack's modules.
            factors: Each layer's nominal transmission.
            slots: Whether axis −2 of the factors is the slots of a block.
            frequency: Baseband frequency, hertz.
        """
        actual = self._factors(parts, factors, slots)
        like = factors[0] if factors else parts[0].weights
        if not self._scatters:
            return self._product(parts, actual, like, frequency)
        hops, stages = self._hops(parts, like, frequency, dense=True), []
        for part, hop, factor in zip(parts, hops, actual, strict=True):
            if hop is None:
                hop = torch.eye(part.target.size, dtype=like.dtype, device=like.device)
            stages.append((hop, None if factor is None else self._network(part.target).to(like), factor))
        return cascade(stages, self.imperfections.reflection)

    def propagate(self, parts: Sequence[Any], factors: Sequence[Tensor], field: Tensor) -> Tensor:
        """Map ``[..., inputs]`` to ``[..., outputs]``."""
        like = (
            factors[0] if factors else next(part.weights for part in parts if isinstance(part, Diffraction))
        )
        if self._scatters:
            matrix = self.matrix(parts, factors)
            return torch.einsum("...oi,...i->...o", matrix, as_field(field, matrix.shape[-1], like.dtype))
        for part, weights, factor in zip(
            parts, self._hops(parts, like), self._factors(parts, factors), strict=True
        ):
            hop = hop_of(part)
            if hop is None:
                field = part(field)
                continue
            field = _forward(hop, weights, as_field(field, hop.source.size, like.dtype))
            field = field if factor is None else field * factor
        return field

    def dispersion(self, parts: Sequence[Any], factors: Sequence[Tensor], num_subcarriers: int) -> Tensor:
        """What dispersion adds to Q[t] in the K slots after the prefix, ``[..., K, outputs, inputs]``.

        The slots are taken as one period. A layer multiplies in time and a hop filters in frequency, so each
        hop acts on the subcarriers that the layers before it have made.
        """
        like = factors[0]
        actual = [
            None if factor is None else factor[..., -num_subcarriers:, :]
            for factor in self._factors(parts, factors, slots=True)
        ]
        frequencies = torch.fft.fftfreq(num_subcarriers, dtype=torch.float64, device="cpu")
        tones = [self._hops(parts, like, f) for f in (frequencies * self.imperfections.bandwidth).tolist()]
        size = parts[0].source.size
        field = torch.eye(size, dtype=like.dtype, device=like.device).expand(num_subcarriers, -1, -1)
        for index, (part, factor) in enumerate(zip(parts, actual, strict=True)):
            spectrum = zip(tones, torch.fft.fft(field, dim=-3).unbind(-3), strict=True)
            filtered = [_forward(hop_of(part), hops[index], tone) for hops, tone in spectrum]
            field = torch.fft.ifft(torch.stack(filtered, -3), dim=-3)
            field = field if factor is None else field * factor.unsqueeze(-2)
        return field.mT - self._product(parts, actual, like)

    @property
    def _scatters(self) -> bool:
        return bool(self.imperfections.reflection or self.imperfections.mutual_coupling)

    def _network(self, plane: Grid) -> Tensor:
        if plane not in self._networks:
            with torch.inference_mode(False):
                self._networks[plane] = coupling_network(plane, self.imperfections.mutual_coupling)
        return self._networks[plane]

    def _product(
        self, parts: Sequence[Any], actual: Sequence[Tensor | None], like: Tensor, frequency: float = 0.0
    ) -> Tensor:
        steps = list(zip(map(hop_of, parts), self._hops(parts, like, frequency), actual, strict=True))
        inputs, outputs = parts[0].source.size, parts[-1].target.size
        field = torch.eye(min(inputs, outputs), dtype=like.dtype, device=like.device)
        if outputs <= inputs:
            for hop, weights, factor in reversed(steps):
                field = _transposed(hop, weights, field if factor is None else field * factor.unsqueeze(-2))
            return field
        for hop, weights, factor in steps:
            field = _forward(hop, weights, field)
            field = field if factor is None else field * factor.unsqueeze(-2)
        return field.mT

    def _factors(
        self, parts: Sequence[Any], commanded: Sequence[Tensor], slots: bool = False
    ) -> list[Tensor | None]:
        """What each part's atoms really multiply by; ``None`` for a part without atoms."""
        errors = self.phase_errors + self.jitter if slots else self.phase_errors
        turns = torch.complex(errors.cos(), errors.sin())
        pending, start, any_stuck = iter(commanded), 0, bool(self.stuck.any())
        actual: list[Tensor | None] = []
        for part in parts:
            if not isinstance(part, MetasurfaceLayer):
                actual.append(None)
                continue
            factor, atoms = next(pending), slice(start, start + part.target.size)
            start = atoms.stop
            if slots and self.imperfections.settling:
                factor = _settling_weights(self._num_slots, self.imperfections.settling).to(factor) @ factor
            if any_stuck:
                frozen = part.transmission(self.stuck_phases[..., atoms].to(part.phase))
                factor = torch.where(self.stuck[..., atoms].to(factor.device), frozen, factor)
            actual.append(factor * turns[..., atoms].to(factor))
        return actual

    def _shifts(self, parts: Sequence[Any]) -> Tensor:
        """The (x, y, z) by which each part's target has moved relative to its source, ``[parts, 3]``."""
        planes = [self.offsets.new_zeros(2) if self._upstream is None else self._upstream.offsets[-1]]
        for part, offset in zip(parts, self.offsets, strict=True):
            # Planes in contact are bonded, and move as one.
            planes.append(offset if isinstance(hop_of(part), Diffraction) else planes[-1])
        return torch.cat([torch.stack(planes).diff(dim=0), self.gap_errors.unsqueeze(-1)], -1)

    def _hops(
        self, parts: Sequence[Any], like: Tensor, frequency: float = 0.0, *, dense: bool = False
    ) -> list[Tensor | None]:
        """Each part's matrix or kernel spectrum, if it has one; kept until the geometry changes."""
        shifts = self._shifts(parts)
        values = shifts.tolist()
        geometry = values, like.dtype, like.device, torch.is_inference_mode_enabled()
        if geometry != self._geometry:
            self._geometry, self._weights = geometry, {}
        kept = {} if shifts.requires_grad else self._weights
        hops: list[Tensor | None] = []
        for index, hop in enumerate(map(hop_of, parts)):
            if not isinstance(hop, Diffraction):
                hops.append(None)
            elif not (frequency or shifts.requires_grad or any(values[index])):
                hops.append(hop.matrix() if dense else hop.weights)
            else:
                if (key := (index, frequency, dense)) not in kept:
                    kept[key] = _perturbed_weights(hop, shifts[index], frequency, dense).to(like)
                hops.append(kept[key])
        return hops


def _perturbed_weights(hop: Diffraction, shift: Tensor, frequency: float, dense: bool) -> Tensor:
    # The kernel's exp(+jkr) belongs to a carrier exp(−jωt), on which the baseband tone exp(+j2πft) lies at
    # f_c − f. That makes a path exp(+j2πf_c·τ) · exp(−j2πfτ): the paper's phase, and a positive delay.
    carrier = SPEED_OF_LIGHT / hop.geometry.wavelength
    if not abs(frequency) < carrier:
        raise InputError(
            f"a baseband frequency must be smaller than the carrier, {carrier:.4g} Hz; got {frequency:.4g} Hz"
        )
    wavelength = hop.geometry.wavelength / (1 - frequency / carrier)
    settings: dict[str, Any] = vars(hop.geometry) | {"wavelength": wavelength}
    moved = PerturbedHop(**settings, shift=shift)
    return fft.kernel_spectrum(moved) if hop.method == "fft" and not dense else moved.matrix()


def _forward(hop: Any, weights: Tensor | None, field: Tensor) -> Tensor:
    return field if weights is None else hop._propagate(field, weights)


def _transposed(hop: Any, weights: Tensor | None, rows: Tensor) -> Tensor:
    return rows if weights is None else hop._propagate_back(rows, weights)


def _settling_weights(num_slots: int, residual: float) -> Tensor:
    """The steady state of v[t] = (1 − ε) · set[t] + ε · v[t − 1] as blocks repeat, ``[slots, slots]``."""
    index = torch.arange(num_slots, dtype=torch.float64, device="cpu")
    weights = residual ** ((index[:, None] - index) % num_slots)
    return weights / weights.sum(-1, keepdim=True)
