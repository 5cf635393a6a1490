"""Pictures of plain numbers: an operator, the leakage between streams, and a solver's progress."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from torch import Tensor

from simtorch.errors import InputError, check_positive
from simtorch.plots.inputs import array, axis, over_peak
from simtorch.plots.style import add_scale, draw_levels, series_style
from simtorch.plots.text import as_label, choose_fonts


def plot_operator(
    matrix: Tensor | ArrayLike,
    ax: Axes | None = None,
    *,
    reference: float | None = None,
    floor_db: float = -50,
    colorbar: bool = True,
) -> Axes:
    """The power of each entry of a matrix ``[outputs, inputs]``, in dB.

    Args:
        reference: The amplitude that is 0 dB; by default the largest entry's.
        floor_db: The bottom of the colour scale.
        colorbar: Whether to add that scale, which panels may share.
    """
    power = np.abs(array("matrix", matrix, 2).astype(complex)) ** 2
    if reference is not None:
        check_positive("reference", reference)
    ax = axis(ax)
    image = draw_levels(ax, over_peak(power) if reference is None else power / reference**2, floor_db)
    ax.set(xlabel="Input", ylabel="Output")
    if colorbar:
        add_scale(ax, image, f"Power over the {'peak' if reference is None else 'reference'} (dB)")
    return ax


def plot_leakage(
    power: Tensor | ArrayLike, ax: Axes | None = None, *, wanted: float | None = None, floor_db: float = -50
) -> Axes:
    """The power that each stream leaks to each other, in dB, with the wanted diagonal left blank.

    Args:
        power: Real ``[received, sent]``, such as ``(channel @ precoder).abs() ** 2 * power_loading``.
        wanted: The power that is 0 dB; by default the diagonal's mean.
        floor_db: The bottom of the colour scale.
    """
    values = array("power", power, 2)
    if np.iscomplexobj(values) or values.shape[0] != values.shape[1]:
        raise InputError(f"power must be a real square matrix, got {values.dtype} {list(values.shape)}")
    wanted = float(values.diagonal().mean()) if wanted is None else wanted
    check_positive("the wanted power", wanted)
    ax = axis(ax)
    image = draw_levels(ax, np.where(np.eye(len(values), dtype=bool), np.nan, values / wanted), floor_db)
    ax.set(aspect="equal", xlabel="Stream sent", ylabel="Stream received")
    add_scale(ax, image, "Leakage over mean wanted power (dB)")
    return ax


def plot_convergence(
    history: Any,
    ax: Axes | None = None,
    *,
    label: str = "Objective",
    references: Mapping[str, float] | None = None,
) -> Axes:
    """A figure against the step.

    Args:
        history: Its values, such as a Lightning module's ``history``, or a dictionary of several by name.
        label: What it is.
        references: Levels to mark, by name.
    """
    named = history if isinstance(history, Mapping) else {"": history}
    curves = {name: array("history", values, 1) for name, values in named.items()}
    ax = axis(ax, 3.0)
    for number, (name, values) in enumerate(curves.items()):
        ax.plot(values, label=as_label(name), **series_style(number, markevery=[-1]))
    for number, (name, level) in enumerate((references or {}).items(), start=len(curves)):
        ax.axhline(float(level), label=as_label(name), **series_style(number, marker="none", linestyle="--"))
    ax.set(xlabel="Step", ylabel=as_label(label))
    if references or any(curves):
        ax.legend(fontsize=8)
    choose_fonts(ax)
    return ax
