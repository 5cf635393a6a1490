"""A planar SIM whose atoms are coupled dipoles."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from simtorch.errors import check_count
from simtorch.nn.layer import PhaseScreen
from simtorch.nn.scattering import ScatteringHop
from simtorch.nn.stack import MetasurfaceStack
from simtorch.optics.cells import UnitCell
from simtorch.optics.grid import Grid
from simtorch.values import takes_configs


@takes_configs
def dipole_stack(
    feeds: Grid,
    atoms: Grid,
    num_layers: int,
    gap: float,
    wavelength: float,
    bits: int | None = None,
    *,
    cell: UnitCell | None = None,
    batch_shape: Sequence[int] = (),
    **dipoles: Any,
) -> MetasurfaceStack:
    """Feeds, then phase screens, with the network of two planes of dipoles across every gap.

    The stack ends at the last screen's ports, which are matched, so a channel starts there.

    Args:
        feeds: The dipoles that the inputs drive.
        atoms: Those of each layer.
        num_layers: Phase screens.
        gap: Before each of them, metres.
        wavelength: Metres.
        bits: As for :class:`PhaseScreen`, like ``cell`` and ``batch_shape``.
        dipoles: ``length``, ``radius`` and ``convention``, as for :meth:`ScatteringHop.from_dipoles`.
    """
    check_count("num_layers", num_layers)
    hops = [ScatteringHop.from_dipoles(feeds, atoms, gap, wavelength, **dipoles)]
    if num_layers > 1:
        hops += [ScatteringHop.from_dipoles(atoms, atoms, gap, wavelength, **dipoles)] * (num_layers - 1)
    parts: list[nn.Module] = []
    for hop in hops:
        parts += [hop, PhaseScreen(atoms, bits, cell=cell, batch_shape=batch_shape)]
    return MetasurfaceStack(*parts)
