"""Which variable of a file is the channel, what its axes mean, and which entries of each are wanted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from simtorch.errors import InputError, check_choice
from simtorch.files.arrays import describe, find_variable
from simtorch.files.variable import NUMBERS, Variable

DOMAINS = ("subcarrier", "tap", "path")
SINGLE_AXES = ("antenna", "transmitter", "time")
"""Axes that the model has no place for: one entry of each is used."""
AXES = ("realization", "user", "port", *DOMAINS, *SINGLE_AXES, "real_imag")

_NEVER_CHANNELS = ("text", "booleans", "empty", "MATLAB object")

Selection = int | str | slice | Sequence[int]
Indices = range | list[int]


@dataclass(frozen=True)
class Layout:
    """How a tool saves its channels."""

    axes: tuple[str, ...] = ()
    variable: str | None = None
    order: str = "dft"
    delays: str | None = None
    delay_axes: tuple[str, ...] | None = None
    divided_by_root_fft_size: bool = False


def pick_variable(variables: dict[str, Variable], name: str | None, layout: Layout) -> Variable:
    """The named variable, or the preset's, or the only one that can be a channel."""
    if name is not None:
        found = [find_variable(variables, name, "channel.variable")]
    elif layout.variable in variables:
        found = [variables[layout.variable]]
    else:
        others = list({each.name: each for each in variables.values() if each.name != layout.delays}.values())
        data = [each for each in others if each.kind not in _NEVER_CHANNELS and each.size > 1]
        # Lists, such as the subcarriers' frequencies, often lie beside the channel.
        arrays = [each for each in data if each.kind != NUMBERS or each.size > max(each.shape)]
        found = arrays or data or (others if len(others) == 1 else [])
    if len(found) > 1:
        raise InputError(f"holds several arrays, {describe(found)}; choose one with channel.variable")
    if not found or found[0].kind != NUMBERS or found[0].size == 0:
        raise InputError(
            f"holds {describe(variables.values())}, and no channel that can be read; "
            "save it as one plain numeric array and name it with channel.variable"
        )
    return found[0]


def name_axes(
    variable: Variable, axes: Sequence[str], setting: str, never_dropped: set[str]
) -> dict[str, int]:
    """The length of each named axis, in the file's order, with the trailing ones that MATLAB drops."""
    if not axes:
        raise InputError(f"holds {variable}; name its axes with {setting}, or set channel.preset")
    for axis in axes:
        check_choice(f"each of {setting}", axis, AXES)
    if len(set(axes)) < len(axes):
        raise InputError(f"{setting} names an axis twice: {spell(axes)}")
    shape = variable.shape
    if variable.matlab and not never_dropped.intersection(axes[len(shape) :]):
        shape += (1,) * (len(axes) - len(shape))
    if len(shape) != len(axes):
        raise InputError(
            f"{variable} has {len(shape)} axes, not the {len(axes)} of {spell(axes)}; "
            f"name them with {setting}, beside any channel.preset, which also sets the subcarriers' order"
        )
    return dict(zip(axes, shape, strict=True))


def select_indices(sizes: dict[str, int], select: Mapping[str, Selection | None]) -> dict[str, Indices]:
    """The wanted entries of every axis."""
    indices: dict[str, Indices] = {axis: range(size) for axis, size in sizes.items()}
    for axis, selection in select.items():
        if selection is None:
            continue
        if axis not in sizes:
            raise InputError(f"channel.select.{axis} is set, but the axes are {spell(list(sizes))}")
        try:
            indices[axis] = _indices(selection, sizes[axis])
        except (ValueError, TypeError, IndexError):
            # YAML 1.1 reads an unquoted 20:36 as the base-60 number 1236.
            hint = " (in a YAML file, put start:stop in quotes)" if isinstance(selection, int) else ""
            raise InputError(
                f"channel.select.{axis} must be an index, a list or start:stop:step within the "
                f"{sizes[axis]} entries of that axis, counted from 0; got {selection!r}{hint}"
            ) from None
    return indices


def read_selected(variable: Variable, indices: dict[str, Indices], order: Sequence[str]) -> np.ndarray:
    """Read the wanted entries, with their axes arranged as ``order``. A missing axis gets length one."""
    bounds = [_bounds(wanted) for wanted in indices.values()]
    remedy = "lower channel.realizations, or take a part with channel.select"
    values = variable.read(tuple(bounds[: len(variable.shape)]), remedy=remedy)
    values = values.reshape(values.shape + (1,) * (len(indices) - values.ndim))
    for position, (wanted, bound) in enumerate(zip(indices.values(), bounds, strict=True)):
        if wanted != range(bound.start, bound.stop, bound.step):
            values = values.take(np.asarray(wanted) - bound.start, position)
    axes = [*indices, *(axis for axis in order if axis not in indices)]
    values = values.reshape(values.shape + (1,) * (len(axes) - values.ndim))
    values = np.moveaxis(values, [axes.index(axis) for axis in order], range(len(order)))
    return values.reshape(values.shape[: len(order)])


def spell(axes: Sequence[str]) -> str:
    """Axis names as they are typed on the command line."""
    return f"[{','.join(axes)}]"


def _indices(selection: Selection, size: int) -> Indices:
    if isinstance(selection, str):
        parts = [int(part) if part.strip() else None for part in selection.split(":")]
        selection = slice(*parts) if len(parts) > 1 else int(selection)
    indices: Indices
    if isinstance(selection, slice):
        if any(end is not None and abs(end) > size for end in (selection.start, selection.stop)):
            raise IndexError
        indices = range(size)[selection]
    else:
        listed = [selection] if isinstance(selection, int | Integral) else selection
        indices = [range(size)[index] for index in listed]
    if not indices:
        raise IndexError
    return indices


def _bounds(indices: Indices) -> slice:
    """The ascending slice to read for these entries."""
    if isinstance(indices, list):
        return slice(min(indices), max(indices) + 1, 1)
    if indices.step > 0:
        return slice(indices[0], indices[-1] + 1, indices.step)
    return slice(indices[-1], indices[0] + 1, 1)
