"""Element-wise block coordinate descent (E-BCD): each atom in turn takes its best state."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from simtorch.link.rate import abs2
from simtorch.nn.cuts import Cut, LoopCut
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.nn.precision import moved_to
from simtorch.solvers.objectives.base import Objective, better
from simtorch.solvers.objectives.moves import LoopMoves
from simtorch.solvers.objectives.quadratic import Quadratic
from simtorch.solvers.stages.newton import Advance, ignore_progress
from simtorch.solvers.stages.search import search_layer

# A layer is swept in blocks of this many atoms, so Γ stays small however large the layer is.
_BLOCK = 256
# Continuous phases with a phase-dependent amplitude have no closed form, and are searched on this grid.
_SEARCH_POINTS = 720
# The first noise of an anneal at one bit. It falls with the square of the codebook's step.
_HEAT = 0.7
# The temperature at which a design melts is not known for any loss, so a search tries these in turn.
_SEARCH_HEATS = (0.4, 0.2, 0.1, 0.05)


def _state_chooser(layer: MetasurfaceLayer) -> Callable[[Tensor, Tensor], Tensor]:
    """Maps an atom's field z and curvature Γₘₘ to the state v that minimises Γₘₘ·|v|² − 2·Re{v*·z}."""
    if layer.is_flat:
        return lambda field, _: layer.quantizer.nearest(field.angle())
    levels = layer.quantizer.levels
    if not layer.quantizer.is_discrete:
        levels = torch.arange(_SEARCH_POINTS).to(levels) * (math.tau / _SEARCH_POINTS)
    states = layer.response(levels)
    energies = abs2(states)

    def choose(field: Tensor, curvature: Tensor) -> Tensor:
        costs = curvature.unsqueeze(-1) * energies - 2 * (states.conj() * field.unsqueeze(-1)).real
        return levels[costs.argmin(-1)]

    return choose


def sweep_atoms(layer: MetasurfaceLayer, phase: Tensor, gram: Tensor, pull: Tensor) -> Tensor:
    """One exact cyclic sweep over vᴴ·Γ·v − 2·Re γᴴ·v, for a whole batch of problems at once.

    An atom that keeps its state changes nothing for those after it. So every pass proposes a state for all
    atoms, and each problem jumps to its next atom that gains. The result is that of visiting them one by
    one, in as many passes as there are changes.

    Args:
        layer: The layer that the atoms belong to.
        phase: Their phases ``[..., atoms]``, on the layer's states.
        gram: Γ, ``[..., atoms, atoms]``.
        pull: γ − Γ·v, ``[..., atoms]``.
    """
    choose, count = _state_chooser(layer), phase.shape[-1]
    gram = gram.expand(*phase.shape, count)
    curvature = gram.diagonal(dim1=-2, dim2=-1).real.contiguous()
    atoms = torch.arange(count, device=phase.device)
    ahead = torch.ones_like(phase, dtype=torch.bool)
    # Each atom changes once at most, so those still ahead have the transmission they started with.
    factor = layer.response(phase)
    own, noise = curvature * factor, (100 * torch.finfo(phase.dtype).eps) ** 2
    while True:
        proposal = choose(pull + own, curvature)
        step = layer.response(proposal) - factor
        size = abs2(step)
        gains = ahead & (2 * (step.conj() * pull).real > curvature * size) & (size > noise)
        if not gains.any():
            return phase
        first = torch.where(gains, atoms, count).amin(-1, keepdim=True)
        chosen, ahead = atoms == first, atoms > first
        phase = torch.where(chosen, proposal, phase)
        column = gram.gather(-1, first.clamp(max=count - 1).unsqueeze(-1).expand(*phase.shape, 1))
        pull = pull - column.squeeze(-1) * (step * chosen).sum(-1, keepdim=True)


def sweep_layer(
    layer: MetasurfaceLayer,
    phase: Tensor,
    quadratic: Quadratic,
    cut: Cut,
    jitter: Tensor | None = None,
) -> Tensor:
    """One sweep over the layer at ``cut``. Returns its new phases.

    ``jitter`` ``[..., atoms]`` disturbs each atom's wanted transmission, so that it may move uphill.
    """
    matrix = cut.matrix(layer.response(phase))
    phase = phase.clone()
    for start in range(0, phase.shape[-1], _BLOCK):
        block = slice(start, start + _BLOCK)
        old, left, right = phase[..., block], cut.after[..., block], cut.before[..., block, :]
        gram, pull = quadratic.gram(left, right), quadratic.pull(left, right, matrix)
        if jitter is not None:
            curvature = gram.diagonal(dim1=-2, dim2=-1).real
            pull = pull + jitter[..., block] * curvature.mean(-1, keepdim=True)
        new = sweep_atoms(layer, old, gram, pull)
        matrix = matrix + (left * (layer.response(new) - layer.response(old)).unsqueeze(-2)) @ right
        phase[..., block] = new
    return phase


def _on_quadratic(objective: Objective) -> bool:
    return objective.sweeps_quadratic and not objective.stack.cascade.reflects


def search_stack(
    objective: Objective, phases: Tensor, heat: Tensor | float = 0.0, generator: torch.Generator | None = None
) -> Tensor:
    """One sweep of :func:`search_layer` over every layer, with the objective as it is anchored."""
    stack = objective.stack
    pieces, factors = list(stack.split(phases)), stack.transmissions(phases, quantize=False)
    for index, cut in enumerate(stack.cuts(factors)):
        layer, matrix = stack.layers[index], cut.matrix(factors[index])
        moves = (
            LoopMoves(objective.matrix_loss, matrix, cut)
            if isinstance(cut, LoopCut)
            else objective.moves(matrix, cut)
        )
        pieces[index] = search_layer(layer, pieces[index], moves, heat, generator)
        factors[index] = layer.response(pieces[index])
    return torch.cat(pieces, -1)


def _sweep_stack(
    objective: Objective, phases: Tensor, heat: float = 0.0, generator: torch.Generator | None = None
) -> Tensor:
    """One sweep over every layer: on the objective's quadratic where that serves, else on the loss itself."""
    if not _on_quadratic(objective):
        return search_stack(objective.anchored(objective.matrix(phases)), phases, heat, generator)
    stack = objective.stack
    pieces, factors = list(stack.split(phases)), stack.transmissions(phases, quantize=False)
    jitters: Any = [None] * len(pieces)
    if generator is not None:
        noise = torch.randn(phases.shape, generator=generator, dtype=torch.complex64, device=generator.device)
        size = heat * _HEAT * (stack.coarseness / 32) ** 2
        jitters = (size * moved_to(noise, factors[0])).split(stack.layer_sizes, -1)
    for index, cut in enumerate(stack.cuts(factors)):
        layer, matrix = stack.layers[index], cut.matrix(factors[index])
        assert isinstance(cut, Cut)
        quadratic = objective.anchored(matrix).quadratic(matrix)
        pieces[index] = sweep_layer(layer, pieces[index], quadratic, cut, jitters[index])
        factors[index] = layer.response(pieces[index])
    return torch.cat(pieces, -1)


@torch.no_grad()
def ebcd(objective: Objective, phases: Tensor, sweeps: int, advance: Advance = ignore_progress) -> Tensor:
    """Round ``phases`` and sweep all layers, until nothing changes or ``sweeps`` are done.

    The objective's closed-form variables are renewed before each layer, so no sweep worsens it.
    """
    phases = objective.stack.quantize(phases)
    for _ in range(sweeps):
        previous, phases = phases, _sweep_stack(objective, phases)
        if not _on_quadratic(objective):
            # Prices and rounding errors make the moves' losses slightly differ from the true one.
            phases = better(objective.score, phases, previous)
        advance(1 / sweeps)
        if torch.equal(previous, phases):
            break
    return phases


@torch.no_grad()
def anneal(
    objective: Objective,
    phases: Tensor,
    sweeps: int,
    generator: torch.Generator,
    advance: Advance = ignore_progress,
) -> Tensor:
    """Sweeps with noise that fades. Each design keeps its start unless it ends better.

    It is for one or two bits, where a step of the codebook is too large for error feedback's linear model.
    """
    best = objective.stack.quantize(phases)
    heats = (1.0,) if _on_quadratic(objective) else _SEARCH_HEATS
    for number, heat in enumerate(heats):
        phases, count = best, (sweeps + number) // len(heats)
        for sweep in range(count):
            phases = _sweep_stack(objective, phases, heat * (1 - (sweep + 1) / count), generator)
            advance(1 / sweeps)
        best = better(objective.score, phases, best)
    return best
