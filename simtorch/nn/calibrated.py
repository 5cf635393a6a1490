"""What a twin has beyond its nominal stack: hops that have moved, and atoms that miss their command."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from simtorch.nn.hop import Hop
from simtorch.nn.precision import WaveModule, as_field, moved_to
from simtorch.values import storable


def _pairs(values: Tensor | None) -> Tensor | None:
    """Complex values as real and imaginary parts, which every checkpoint and strategy can hold."""
    return None if values is None else torch.view_as_real(values.detach().resolve_conj()).clone()


def _complex(pairs: Tensor | None) -> Tensor | None:
    return None if pairs is None else torch.view_as_complex(pairs)


@storable
class Deviation(WaveModule):
    """A layer's atoms as built: each gives scale · v + offset for the commanded factor v.

    Args:
        scale: Complex ``[*branches, atoms]``, like ``offset``.
        feeds: Gains ``[*branches, inputs]`` before the layer's hop. A hop serves all branches, so it cannot
            hold gains that differ between them.
    """

    _scale: Tensor
    _offset: Tensor
    _feeds: Tensor | None

    def __init__(self, scale: Tensor, offset: Tensor, feeds: Tensor | None = None) -> None:
        super().__init__()
        for name, values in (("_scale", scale), ("_offset", offset), ("_feeds", feeds)):
            self.register_buffer(name, _pairs(values))

    @property
    def scale(self) -> Tensor:
        """Each atom's gain and phase; near zero where it is stuck."""
        return torch.view_as_complex(self._scale)

    @property
    def offset(self) -> Tensor:
        """What each atom passes whatever it is told."""
        return torch.view_as_complex(self._offset)

    @property
    def feeds(self) -> Tensor | None:
        """The gains before the hop, if there are any."""
        return _complex(self._feeds)

    def _arguments(self) -> dict[str, Any]:
        return {"scale": self.scale, "offset": self.offset, "feeds": self.feeds}


@storable
class CalibratedHop(Hop):
    """A hop as built: diag(output_gains) · (``nominal``, its target moved by ``shift``) · diag(input_gains).

    Args:
        nominal: The hop as designed, whose ``gap`` this one reports.
        shift: (x, y, z) in metres. It must be zero for a hop that has no geometry.
        input_gains: Complex ``[inputs]``; ``None`` for ones, like ``output_gains``.
    """

    shift: Tensor
    _moved: Hop
    _inputs: Tensor | None
    _outputs: Tensor | None

    def __init__(
        self,
        nominal: Hop,
        shift: Tensor,
        input_gains: Tensor | None = None,
        output_gains: Tensor | None = None,
    ) -> None:
        super().__init__(nominal.source or nominal.num_inputs, nominal.target or nominal.num_outputs)
        self.nominal, self.gap, self.convention = nominal, nominal.gap, nominal.convention
        self._like = nominal._like
        self.register_buffer("shift", moved_to(shift.detach(), self._like).clone())
        for name, gains in (("_inputs", _pairs(input_gains)), ("_outputs", _pairs(output_gains))):
            self.register_buffer(name, None if gains is None else moved_to(gains, self._like))
        self._move()

    def _move(self) -> None:
        # Not a child: it is derived, and so stays out of checkpoints.
        shift = self.shift.cpu().double()
        vars(self)["_moved"] = self.nominal.displaced(shift, 0.0) if shift.any() else self.nominal

    def _cast(self, cast: Callable[[Tensor], Tensor]) -> Self:
        before = self.shift
        super()._cast(cast)
        if self.shift is not before and not self.shift.is_meta:
            self._move()
        return self

    def _load_from_state_dict(self, *arguments: Any, **keywords: Any) -> None:
        super()._load_from_state_dict(*arguments, **keywords)
        self._move()

    def forward(self, field: Tensor) -> Tensor:
        dtype = field.dtype if field.is_complex() else self._like.dtype.to_complex()
        field = as_field(field, self.num_inputs, dtype)
        return _times(self._moved(_times(field, self._inputs)), self._outputs)

    def transposed(self, rows: Tensor) -> Tensor:
        return _times(self._moved.transposed(_times(rows, self._outputs)), self._inputs)

    def matrix(self) -> Tensor:
        return _between(self._outputs, self._moved.matrix(), self._inputs)

    def reflections(self) -> tuple[Tensor, Tensor, Tensor] | None:
        if (blocks := self._moved.reflections()) is None:
            return None
        near, far = self._inputs, self._outputs
        return _between(near, blocks[0], near), _between(near, blocks[1], far), _between(far, blocks[2], far)

    def displaced(self, shift: Tensor, frequency: float) -> Hop:
        moved = copy.copy(self)
        vars(moved)["_moved"] = self.nominal.displaced(self.shift.cpu().double() + shift, frequency)
        return moved

    @property
    def assumes_convention(self) -> bool:
        return self.nominal.assumes_convention

    def largest_gain(self) -> float:
        # Cables are no part of the propagation, whose passivity is what this figure is read for.
        return self._moved.largest_gain()

    def _arguments(self) -> dict[str, Any]:
        gains = {"input_gains": _complex(self._inputs), "output_gains": _complex(self._outputs)}
        return {"nominal": self.nominal, "shift": self.shift} | gains

    def extra_repr(self) -> str:
        return "shift=({:.3g}, {:.3g}, {:.3g}) m".format(*self.shift.tolist())


def _times(values: Tensor, gains: Tensor | None) -> Tensor:
    return values if gains is None else values * moved_to(torch.view_as_complex(gains), values)


def _between(left: Tensor | None, matrix: Tensor, right: Tensor | None) -> Tensor:
    return _times(_times(matrix, right).mT, left).mT
