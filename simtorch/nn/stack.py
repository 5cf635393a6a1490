"""Layers in a row."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from simtorch.errors import InputError
from simtorch.hardware.draw import Faults
from simtorch.nn.diffraction import Contact, Diffraction
from simtorch.nn.layer import MetasurfaceLayer

Phases = Tensor | Sequence[Tensor]
"""The phases of a stack: one tensor ``[..., atoms]`` for all layers end to end, or one tensor a layer."""

_LINEAR = (MetasurfaceLayer, Diffraction, Contact)


class MetasurfaceStack(nn.Sequential):
    """Layers and bare hops applied in turn. Indexable and iterable, like ``nn.Sequential``.

    Wherever ``phases`` is accepted it replaces the layers' parameters, so that a network can predict them.
    Its leading axes broadcast against the field's. Other modules, such as a nonlinearity, may stand between
    the layers; such a stack has a forward pass but no matrix.
    """

    faults: Faults | None = None
    """Set while a :class:`Device` is attached. :meth:`forward` and :meth:`matrix` then include them."""

    def __init__(self, *modules: Any) -> None:
        super().__init__(*modules)
        for index, (first, second) in enumerate(itertools.pairwise(self._parts())):
            if (
                isinstance(first, _LINEAR)
                and isinstance(second, _LINEAR)
                and first.target.size != second.source.size
            ):
                raise InputError(
                    f"module {index} gives {first.target.size} values and module {index + 1} "
                    f"expects {second.source.size}"
                )

    def _parts(self) -> Iterator[nn.Module]:
        for module in self:
            yield from module._parts() if isinstance(module, MetasurfaceStack) else (module,)

    def _linear_parts(self) -> list[Any]:
        parts = list(self._parts())
        others = [type(part).__name__ for part in parts if not isinstance(part, _LINEAR)]
        if others or not parts:
            raise InputError(
                f"only a stack of layers and hops has a matrix; this holds {', '.join(others) or 'nothing'}"
            )
        return parts

    @property
    def layers(self) -> list[MetasurfaceLayer]:
        """The programmable layers in order, those of nested stacks included."""
        return [part for part in self._parts() if isinstance(part, MetasurfaceLayer)]

    @property
    def layer_sizes(self) -> list[int]:
        """Atoms in each of :attr:`layers`."""
        return [layer.target.size for layer in self.layers]

    def phases(self) -> Tensor:
        """The parameters of all layers end to end, ``[..., atoms]``, radians, not rounded."""
        return _pack([layer.phase for layer in self.layers])

    @torch.no_grad()
    def set_phases(self, phases: Phases) -> None:
        """Copy ``phases`` into the parameters."""
        for layer, phase in zip(self.layers, self._packed(phases).split(self.layer_sizes, -1), strict=True):
            layer.phase.copy_(phase)

    def quantize(self, phases: Phases | None = None) -> Tensor:
        """The phases that the hardware takes, ``[..., atoms]``: each rounded to its layer's nearest state."""
        pieces = self._packed(phases).split(self.layer_sizes, -1)
        return _pack([layer.quantizer(phase) for layer, phase in zip(self.layers, pieces, strict=True)])

    def transmissions(self, phases: Phases | None = None, *, quantize: bool = True) -> list[Tensor]:
        """Each layer's complex factors, ``[..., atoms of the layer]``."""
        layers = self.layers
        if phases is None:
            return [layer.transmission(quantize=quantize) for layer in layers]
        packed, first = self._packed(phases), layers[0]
        sizes = [layer.target.size for layer in layers]
        if all(layer.cell == first.cell and layer.quantizer.bits == first.quantizer.bits for layer in layers):
            # Alike layers share one pass of rounding and trigonometry.
            return list(first.transmission(packed, quantize=quantize).split(sizes, -1))
        pieces = zip(layers, packed.split(sizes, -1), strict=True)
        return [layer.transmission(phase, quantize=quantize) for layer, phase in pieces]

    def forward(self, field: Tensor, phases: Phases | None = None) -> Tensor:
        """Map ``[..., inputs]`` to ``[..., outputs]``."""
        if self.faults is not None:
            return self.faults.propagate(list(self._parts()), self.transmissions(phases), field)
        pieces = iter(() if phases is None else self._packed(phases).split(self.layer_sizes, -1))
        for part in self._parts():
            field = part(field, next(pieces, None)) if isinstance(part, MetasurfaceLayer) else part(field)
        return field

    def matrix(self, phases: Phases | None = None, *, quantize: bool = True) -> Tensor:
        """The stack's operator ``[..., outputs, inputs]``; with ``quantize=False``, at unrounded phases."""
        parts, factors = self._linear_parts(), self.transmissions(phases, quantize=quantize)
        if self.faults is not None:
            return self.faults.matrix(parts, factors)
        # Start from the narrower side, and let every batch axis fold into one matrix product a hop.
        if parts[-1].target.size <= parts[0].source.size:
            return _walk_back(parts, factors)[-1]
        *_, outputs = _walk_forward(parts, factors)
        return outputs.mT

    def factorize(self, transmissions: Sequence[Tensor]) -> Iterator[tuple[Tensor, Tensor]]:
        """For each layer, the ``(after, before)`` with matrix = after · diag(transmission) · before.

        A layer's transmission is read again after its pair has been given. So a solver that replaces it in
        ``transmissions`` gets pairs for the later layers that include the change.

        Returns:
            Pairs of shapes ``[..., outputs, atoms of the layer]`` and ``[..., atoms of the layer, inputs]``.
        """
        if self.faults is not None:
            raise InputError("only a nominal stack factorises; detach its Device first")
        parts = self._linear_parts()
        afters, befores = _walk_back(parts, transmissions)[-2::-1], _walk_forward(parts, transmissions)
        return ((after, before.mT) for after, before in zip(afters, befores, strict=False))

    def _packed(self, phases: Phases | None) -> Tensor:
        if phases is None:
            return self.phases()
        sizes = self.layer_sizes
        if isinstance(phases, Tensor):
            if phases.shape[-1:] != (sum(sizes),):
                raise InputError(f"expected phases of shape [..., {sum(sizes)}], got {list(phases.shape)}")
            return phases
        if (given := [phase.shape[-1] for phase in phases]) != sizes:
            raise InputError(f"expected phases for layers of {sizes} atoms, got {given}")
        return _pack(phases)


def _pack(phases: Sequence[Tensor]) -> Tensor:
    batch = torch.broadcast_shapes(*(phase.shape[:-1] for phase in phases))
    return torch.cat([phase.expand(*batch, -1) for phase in phases], dim=-1)


def _identity(size: int, parts: Sequence[Any], factors: Sequence[Tensor]) -> Tensor:
    like = factors[0] if factors else parts[0].weights
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _walk_forward(parts: Sequence[Any], factors: Sequence[Tensor]) -> Iterator[Tensor]:
    """The field of each input ``[..., inputs, atoms]`` as it reaches each layer, then at the output."""
    field, pending = _identity(parts[0].source.size, parts, factors), iter(factors)
    for part in parts:
        if isinstance(part, MetasurfaceLayer):
            field = part.hop(field)
            yield field
            field = field * next(pending).unsqueeze(-2)
        else:
            field = part(field)
    yield field


def _walk_back(parts: Sequence[Any], factors: Sequence[Tensor]) -> list[Tensor]:
    """The map ``[..., outputs, atoms]`` from behind each layer, last first, then from the input."""
    rows, pending, seen = _identity(parts[-1].target.size, parts, factors), list(factors), []
    for part in reversed(parts):
        if isinstance(part, MetasurfaceLayer):
            seen.append(rows)
            rows = part.hop.transposed(rows * pending.pop().unsqueeze(-2))
        else:
            rows = part.transposed(rows)
    return [*seen, rows]
