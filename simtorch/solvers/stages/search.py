"""Coordinate search on the exact loss: each atom in turn tries all of its states."""

import torch
from torch import Tensor

from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.precision import moved_to
from simtorch.solvers.objectives.moves import Moves

# Of a larger codebook, an atom tries this many states: its nearest, and others spread round the circle.
_MOST_STATES = 256
# Atoms are tried in blocks of about this many numbers, below which an operation costs no less.
_BLOCK_NUMBERS = 60_000


def search_layer(
    layer: MetasurfaceLayer,
    phase: Tensor,
    moves: Moves,
    heat: Tensor | float = 0.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """One sweep over a layer's ``phase`` ``[..., atoms]``. Returns the new phases.

    As in :func:`sweep_atoms`, a block is tried at once and each problem jumps to its next atom that changes.

    Args:
        heat: With a ``generator``, states are drawn with Boltzmann's odds at this temperature. A tensor is in
            the loss's unit, and a number in that of the median rise among the atoms' best other states.
    """
    options = _states(layer, phase)
    if len(options) == 1:
        return phase
    factors = layer.response(options)
    steps, picks = factors - factors[:1], []
    size = max(1, min(32, _BLOCK_NUMBERS // (steps[:, 0].numel() * moves.cost)))
    blocks, luck = _blocks(steps.shape[1], size), None
    if generator is not None:
        if not isinstance(heat, Tensor):
            some = blocks[:: 1 + len(blocks) // 8]
            losses = torch.cat([moves.losses(block, steps[:, block]) for block in some], 1)
            heat = heat * (losses[1:] - losses[:1]).amin(0).abs().nan_to_num(0, 0, 0).median(0).values
        if steps[0, 0].numel() > 4:
            # In a batch at a temperature, some problem changes at nearly every atom.
            blocks = _blocks(steps.shape[1], 1)
        draws = torch.empty(steps.shape, dtype=torch.float32, device="cpu").exponential_(generator=generator)
        luck = -heat * moved_to(draws.log(), phase)
    for block in blocks:
        picks.append(_search_block(moves, block, steps[:, block], None if luck is None else luck[:, block]))
    return options.gather(0, torch.cat(picks).unsqueeze(0))[0].movedim(0, -1)


def _blocks(count: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


def _states(layer: MetasurfaceLayer, phase: Tensor) -> Tensor:
    """The phases ``[states, atoms, ...]`` that each atom tries, starting with its own."""
    levels, phase = layer.quantizer.levels, phase.movedim(-1, 0)
    count = len(levels)
    offsets = torch.arange(1, max(count, 1), device=phase.device)
    if count > _MOST_STATES:
        near, stride = _MOST_STATES // 4, 2 * count // _MOST_STATES
        offsets = offsets[(offsets <= near) | (offsets >= count - near) | (offsets % stride == 0)]
    if not count:
        return phase.unsqueeze(0)
    places = layer.quantizer.places(phase) + offsets.view(-1, *[1] * phase.ndim)
    return torch.cat([phase.unsqueeze(0), levels[places % count]])


def _search_block(moves: Moves, block: slice, steps: Tensor, luck: Tensor | None) -> Tensor:
    count = steps.shape[1]
    atoms = torch.arange(count, device=steps.device).view(-1, *[1] * (steps.ndim - 2))
    picks, ahead = torch.zeros_like(steps[0], dtype=torch.long), atoms >= 0
    while True:
        losses = moves.losses(block, steps).nan_to_num(torch.inf)
        # Of equal losses the first wins, which is the present state.
        best = (losses if luck is None else losses - luck).min(0).indices
        if count == 1:
            moves.accept(block, steps.gather(0, best.unsqueeze(0))[0])
            return best
        wanted = ahead & (best > 0)
        if not wanted.any():
            return picks
        first = torch.where(wanted, atoms, count).amin(0)
        best, ahead = best * (atoms == first), atoms > first
        moves.accept(block, steps.gather(0, best.unsqueeze(0))[0])
        picks += best
