"""The figures that the tasks' reports share."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from simtorch import plots
from simtorch.errors import InputError
from simtorch.nn.stack import MetasurfaceStack
from simtorch.plots.style import new_figure


def picture(plot: Callable[..., Any], *arguments: Any, height: float = 3.0, **options: Any) -> Figure:
    """One of ``simtorch.plots`` in a figure of its own."""
    figure, (axes,) = new_figure(height=height)
    plot(*arguments, ax=axes, **options)
    return figure


def stack_pictures(stack: MetasurfaceStack, field: int | Tensor = 0) -> dict[str, Figure]:
    """The first design's layers, and what they do to ``field``, as far as the hops let them be drawn."""
    figure, (upper, lower) = new_figure(2, height=3.0)
    figure.set_layout_engine("compressed")
    plots.plot_phases(stack, upper)
    plots.plot_fields(stack, field, lower)
    figures = {"Each layer's phases, and the field that leaves it": figure}
    with suppress(InputError):
        figures["Geometry"] = picture(plots.plot_geometry, stack)
    with suppress(InputError):
        figures["The field through the stack"] = picture(plots.plot_field_cut, stack, field, height=3.4)
    return figures
