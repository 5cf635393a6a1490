"""The nearest discrete point under a quadratic: ordered Cholesky and Babai's nearest plane with a beam."""

from collections.abc import Callable

import torch
from torch import Tensor

# Pivots are chosen in at most this many groups, which keeps the factorisation in matrix products.
_PIVOT_GROUPS = 48


def sorted_cholesky(hessian: Tensor) -> tuple[Tensor, Tensor]:
    """Factor H[order][:, order] = RᵀR, taking the smallest remaining pivots first.

    Rounding runs from the last index to the first, and atom i's error costs Rᵢᵢ². The first atoms have the
    fewest others left to make up for them, so they should be the least sensitive.

    Returns:
        The order ``[..., n]`` and the upper triangular R ``[..., n, n]``.
    """
    size = hessian.shape[-1]
    group = -(-size // _PIVOT_GROUPS)
    pivots, rows, order = hessian.diagonal(dim1=-2, dim2=-1).clone(), torch.empty_like(hessian), []
    for start in range(0, size, group):
        chosen = pivots.topk(min(group, size - start), largest=False).indices
        done = rows[..., :start, :]
        block = _columns(hessian, chosen).mT - _columns(done, chosen).mT @ done
        corner = torch.linalg.cholesky_ex(_columns(block, chosen)).L
        block = torch.linalg.solve_triangular(corner, block, upper=False)
        rows[..., start : start + group, :] = block
        pivots = (pivots - block.square().sum(-2)).scatter(-1, chosen, torch.inf)
        order.append(chosen)
    permutation = torch.cat(order, -1)
    return permutation, _columns(rows, permutation).triu_()


def _columns(matrix: Tensor, index: Tensor) -> Tensor:
    return matrix.gather(-1, index.unsqueeze(-2).expand(*matrix.shape[:-1], -1))


def nearest_plane(
    upper: Tensor, centre: Tensor, count: int, candidates: Callable[[Tensor, int], Tensor], beam: int
) -> Tensor:
    """Make the last ``count`` entries of x discrete while keeping ‖R·(x − centre)‖² small.

    Each entry in turn is rounded, and its error is pushed onto those not yet rounded. The ``beam`` best
    partial choices are carried along, so a beam of one is Babai's algorithm.

    Args:
        upper: R, ``[..., n, n]``.
        centre: The continuous optimum ``[..., n]``.
        count: How many entries to round.
        candidates: Maps wanted values ``[..., paths]`` of entry i to allowed ones ``[..., paths, options]``.
        beam: Number of partial choices kept.

    Returns:
        x ``[..., n]``, with the first n − count entries at their continuous optimum given the rest.
    """
    kept = centre.shape[-1] - count
    diagonal = upper.diagonal(dim1=-2, dim2=-1)
    feedback = upper[..., kept:, kept:] / diagonal[..., kept:, None]
    errors, costs = centre.new_zeros(*centre.shape[:-1], 1, 0), torch.zeros_like(centre[..., :1])
    for index in reversed(range(count)):
        origin = centre[..., kept + index, None]
        wanted = origin - (errors @ feedback[..., index, index + 1 :, None]).squeeze(-1)
        options = candidates(wanted, kept + index)
        misses = diagonal[..., kept + index, None, None] * (options - wanted.unsqueeze(-1))
        totals = (costs.unsqueeze(-1) + misses.square()).flatten(-2)
        costs, best = totals.topk(min(beam, totals.shape[-1]), largest=False)
        parents = (best // options.shape[-1]).unsqueeze(-1).expand(*best.shape, errors.shape[-1])
        error = options.flatten(-2).gather(-1, best) - origin
        errors = torch.cat([error.unsqueeze(-1), errors.gather(-2, parents)], -1)
    error = errors[..., 0, :, None]
    relief = torch.linalg.solve_triangular(
        upper[..., :kept, :kept], upper[..., :kept, kept:] @ error, upper=True
    )
    return centre + torch.cat([-relief, error], -2).squeeze(-1)
