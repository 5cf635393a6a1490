"""The offline objective: a stack's matrix, up to output gains, against a target."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from simtorch.errors import check_choice
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.objectives.base import Objective
from simtorch.solvers.objectives.quadratic import Quadratic

SCALES = ("global", "row", "none")


def energy(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Σ|values|² over the last axes, named by negative ``dim``."""
    dims = (dim,) if isinstance(dim, int) else dim
    parts = torch.view_as_real(values.resolve_conj())
    return (parts * parts).sum((*(axis - 1 for axis in dims), -1))


def output_gains(response: Tensor, target: Tensor, scale: str = "row") -> Tensor:
    """Least-squares gains β: argmin ‖diag(β)·response − target‖².

    Args:
        response: Realised operator, ``[..., outputs, inputs]``.
        target: Wanted operator, same shape.
        scale: One gain for each ``"row"``, one ``"global"`` gain, or ``"none"`` for ones.

    Returns:
        Complex gains ``[..., outputs]``; zero for an output that receives no field.
    """
    if scale == "none":
        return torch.ones_like(response[..., 0])
    overlap, passed = torch.linalg.vecdot(response, target), energy(response, -1)
    if scale == "global":
        overlap, passed = (value.sum(-1, keepdim=True).expand_as(value) for value in (overlap, passed))
    return overlap / torch.where(passed > 0, passed, 1)


def nmse(realised: Tensor, target: Tensor) -> Tensor:
    """‖realised − target‖² / ‖target‖² over the last two axes."""
    return energy(realised - target, (-2, -1)) / energy(target, (-2, -1))


@dataclass(frozen=True)
class OperatorObjective(Objective):
    """The NMSE of ``stack`` against ``target`` ``[..., outputs, inputs]``, with β in closed form."""

    stack: MetasurfaceStack
    target: Tensor
    scale: str = "row"

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, SCALES)

    def gains(self, matrix: Tensor) -> Tensor:
        """β at ``matrix``, ``[..., outputs]``."""
        return output_gains(matrix, self.target, self.scale)

    def matrix_loss(self, matrix: Tensor) -> Tensor:
        return nmse(self.gains(matrix).unsqueeze(-1) * matrix, self.target)

    def _norm(self) -> Tensor:
        return torch.linalg.matrix_norm(self.target, keepdim=True)

    def quadratic(self, matrix: Tensor) -> Quadratic:
        gains = self.gains(matrix).unsqueeze(-1) / self._norm()
        form = torch.diag_embed((gains * gains.conj()).squeeze(-1))
        return Quadratic(form, gains.conj() * self.target / self._norm())

    def slack(self, matrix: Tensor, after: Tensor, before: Tensor) -> Tensor:
        # β absorbs any change of a row (or of the whole matrix) along itself.
        along = after * (matrix.conj() @ before.mT) * (self.gains(matrix).unsqueeze(-1) / self._norm())
        passed = energy(matrix, -1).unsqueeze(-1).clamp(min=torch.finfo(matrix.dtype).tiny)
        if self.scale == "global":
            along, passed = along.sum(-2, keepdim=True), passed.sum(-2, keepdim=True)
        return along / passed.sqrt() * (self.scale != "none")

    def chunks(self, phases: Tensor, size: int) -> Iterator[tuple[slice, Self]]:
        if phases.ndim == 1:
            yield slice(None), self
            return
        targets = self.target.expand(*phases.shape[:-1], -1, -1)
        count = max(1, size // phases.shape[1:-1].numel())
        for start in range(0, len(phases), count):
            part = slice(start, start + count)
            yield part, replace(self, target=targets[part])

    def training_loss(self, matrix: Tensor, throughput_weight: float) -> tuple[Tensor, Tensor]:
        """What gradient descent minimises, and each problem's NMSE.

        The loss is NMSE − weight · ln(energy passed), divided by its own size so that the gradient stays
        steady while the error falls by orders of magnitude. A stack that wastes less light amplifies rounding
        errors less. β is stationary for the NMSE, so the gradient needs no path through it.
        """
        error = nmse(self.gains(matrix.detach()).unsqueeze(-1) * matrix, self.target)
        loss = error
        if throughput_weight and self.scale != "none":
            passed = energy(matrix, -1) if self.scale == "row" else energy(matrix, (-2, -1)).unsqueeze(-1)
            loss = error - throughput_weight * (passed + torch.finfo(error.dtype).tiny).log().mean(-1)
        error = error.detach()
        return (loss / (error + (throughput_weight + torch.finfo(error.dtype).eps ** 2))).sum(), error
