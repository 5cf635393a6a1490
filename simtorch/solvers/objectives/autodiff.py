"""A user's own loss of the matrix, with its curvature from autograd."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.errors import InputError
from simtorch.nn.linearity import random_like
from simtorch.solvers.objectives.base import Objective
from simtorch.solvers.tunable import Tunable

Loss = Callable[[Tensor], Tensor]

# Directions are taken in groups whose matrices hold about this many entries together.
_GROUP_ENTRIES = 500_000


def over_trials(loss: Loss, matrix: Tensor) -> Loss:
    """Check a user's ``loss`` at ``matrix``, and return it in a form that takes further leading axes."""
    batch = matrix.shape[:-2]
    value = _checked_value(loss, matrix)
    others = matrix + 0.1 * matrix.abs().mean((-2, -1), keepdim=True) * random_like(matrix, 6, *matrix.shape)
    with torch.no_grad():
        expected = torch.stack([loss(other) for other in others])
        if not _same(loss(matrix), value, expected):
            raise InputError("the loss gives two values for one matrix; draw whatever is random outside it")
        for axis in range(len(batch)):
            mixed = matrix.clone()
            mixed.select(axis, 0).copy_(others[0].select(axis, 0))
            rest = (axis, 1, batch[axis] - 1)
            if not _same(loss(mixed).narrow(*rest), value.narrow(*rest), expected):
                raise InputError(
                    "the loss of one design depends on the others of the batch, and each is solved on its "
                    "own; reduce over the last two axes only"
                )

    def flattened(apply: Loss) -> Loss:
        return lambda trials: apply(trials.reshape(-1, *matrix.shape)).view(trials.shape[:-2])

    # A loss written for one shape may fail on trials, or worse, mix them up. Each faster way must prove
    # itself.
    for form in (flattened(loss), flattened(torch.vmap(loss))):
        try:
            with torch.no_grad():
                works = all(_same(form(others[:count]), expected[:count], expected) for count in (1, 2, 3, 6))
        except Exception:
            works = False
        if works:
            return form
    return flattened(lambda trials: torch.stack([loss(trial) for trial in trials]))


def _checked_value(loss: Loss, matrix: Tensor) -> Tensor:
    if not callable(loss):
        raise InputError(f"the loss must be a function of the matrix, got {type(loss).__name__}")
    with torch.enable_grad():
        value = loss(point := matrix.detach().requires_grad_())
        if not isinstance(value, Tensor) or not value.is_floating_point():
            found = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"the loss must return a real tensor, got {found}")
        if value.shape != matrix.shape[:-2]:
            raise InputError(
                f"the loss must give one value for each design, {list(matrix.shape[:-2])} for matrices "
                f"{list(matrix.shape)}, and gives {list(value.shape)}; the layers' batch_shape sets the "
                "designs"
            )
        slope = None
        if value.requires_grad:
            (slope,) = torch.autograd.grad(value.sum(), point, allow_unused=True, retain_graph=True)
    if slope is None:
        raise InputError("the loss has no gradient in its argument; compute it from that matrix, in PyTorch")
    if not (value.isfinite().all() and slope.isfinite().all()):
        raise InputError("the loss or its gradient is not finite at the starting phases")
    return value.detach()


def _same(found: Tensor, expected: Tensor, sizes: Tensor) -> bool:
    tolerance = 1000 * torch.finfo(sizes.dtype).eps * sizes.nan_to_num(0, 0, 0).abs().max()
    return bool(torch.allclose(found, expected, rtol=0, atol=float(tolerance), equal_nan=True))


@dataclass(frozen=True)
class AutodiffObjective(Objective):
    """Any ``function`` from :func:`over_trials`."""

    stack: Tunable
    function: Loss

    def matrix_loss(self, matrix: Tensor) -> Tensor:
        return self.function(matrix)

    def curvature(self, matrix: Tensor, after: Tensor, before: Tensor) -> tuple[Tensor, Tensor]:
        """The loss's Hessian in the matrix, seen through the Jacobian, with its eigenvalues made positive.

        The Hessian is taken along the atoms or along the matrix's entries, whichever are fewer.
        """
        # [atoms, ..., real numbers of the matrix]
        jacobian = torch.view_as_real(
            after.movedim(-1, 0).unsqueeze(-1) * before.movedim(-2, 0).unsqueeze(-2)
        )
        jacobian = jacobian.flatten(-3)
        size, rows = jacobian.shape[-1], jacobian.movedim(0, -2)
        if len(jacobian) <= size:
            slope, bends = self._differentiate(matrix, jacobian)
            root = _root(rows @ bends.movedim(0, -1))
        else:
            units = torch.eye(size, dtype=rows.dtype, device=rows.device)
            slope, bends = self._differentiate(matrix, units.view(size, *[1] * (matrix.ndim - 2), size))
            root = rows @ _root(bends.movedim(0, -1))
        gradient, hessian = (rows @ slope.unsqueeze(-1)).squeeze(-1), root @ root.mT
        # A loss that is linear or concave in the matrix is held back by the phases' own curvature instead.
        hessian.diagonal(dim1=-2, dim2=-1).add_(1e-2 * gradient.abs().mean(-1, keepdim=True))
        return gradient, hessian

    @torch.enable_grad()
    def _differentiate(self, matrix: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient ``[..., entries]``, and the Hessian times each of ``[directions, ..., entries]``."""
        flat, bends = torch.view_as_real(matrix.resolve_conj()).flatten(-3), []
        for group in directions.split(max(1, _GROUP_ENTRIES // matrix.numel())):
            points = flat.detach().expand(len(group), *flat.shape).clone().requires_grad_()
            values = self.function(torch.view_as_complex(points.unflatten(-1, (*matrix.shape[-2:], 2))))
            (slopes,) = torch.autograd.grad(values.sum(), points, create_graph=True)
            along = (slopes * group).sum() + 0 * points.sum()
            bends.append(torch.autograd.grad(along, points)[0])
        return slopes[0].detach(), torch.cat(bends).nan_to_num(0, 0, 0)


def _root(hessian: Tensor) -> Tensor:
    """R with R·Rᵀ the absolute value of a symmetric matrix."""
    scale = hessian.abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(hessian.dtype).tiny)
    values, vectors = torch.linalg.eigh((hessian + hessian.mT) / (2 * scale))
    return vectors * (values.abs().unsqueeze(-2) * scale).sqrt()
