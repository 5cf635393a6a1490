"""The offline objective: a stack's matrix, up to output gains, against a target."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from simtorch.errors import check_choice
from simtorch.nn.adjoint import AdjointPass
from simtorch.optics.cells import UnitCell
from simtorch.solvers.objectives.base import QuadraticObjective
from simtorch.solvers.objectives.quadratic import Quadratic
from simtorch.solvers.tunable import Tunable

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
class OperatorObjective(QuadraticObjective):
    """The NMSE of ``stack`` against ``target`` ``[..., outputs, inputs]``, with β in closed form."""

    stack: Tunable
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

    def absorbed(self, matrix: Tensor, after: Tensor, before: Tensor) -> Tensor:
        # β absorbs any change of a row (or of the whole matrix) along itself.
        along = after * (matrix.conj() @ before.mT) * (self.gains(matrix).unsqueeze(-1) / self._norm())
        passed = energy(matrix, -1).unsqueeze(-1).clamp(min=torch.finfo(matrix.dtype).tiny)
        if self.scale == "global":
            along, passed = along.sum(-2, keepdim=True), passed.sum(-2, keepdim=True)
        return along / passed.sqrt() * (self.scale != "none")

    def select(self, part: slice, batch_shape: torch.Size) -> Self:
        target = self.target.expand(*batch_shape, -1, -1)[part]
        return replace(self, stack=self.stack.select(part, batch_shape), target=target)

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


class FastTrainingLoss:
    """:meth:`OperatorObjective.training_loss` and its gradient through an :class:`AdjointPass`."""

    @staticmethod
    def suits(objective: OperatorObjective, phases: Tensor) -> bool:
        """Whether the fit is row-scaled, with phases ``[slots, atoms]`` of alike and lossless layers."""
        keys = {layer.response_key() for layer in objective.stack.layers}
        alike = keys == {(UnitCell(), objective.stack.layers[0].quantizer.bits)}
        return (
            alike
            and objective.scale == "row"
            and phases.ndim == 2
            and AdjointPass.suits(objective.stack.cascade)
        )

    def __init__(self, objective: OperatorObjective, slots: int, throughput_weight: float) -> None:
        self._pass = AdjointPass(objective.stack.cascade, slots)
        self._quantizer, self._weight = objective.stack.layers[0].quantizer, throughput_weight
        self._target = objective.target.expand(slots, -1, -1).transpose(0, 1).contiguous()
        self._norm = torch.view_as_real(self._target).square().sum((0, 2, 3))

    def __call__(self, phases: Tensor, quantize: bool) -> tuple[Tensor, Tensor]:
        """The loss and each slot's NMSE. The loss's gradient is left in ``phases.grad``."""
        used = self._quantizer(phases) if quantize else phases
        with torch.inference_mode():
            loss, error, sensitivity = self._loss(self._pass.matrix(used))
            gradient = self._pass.gradient(sensitivity)
        phases.grad = gradient if used is phases else torch.autograd.grad(used, phases, gradient)[0]
        return loss, error

    def _loss(self, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weight, finfo = self._weight, torch.finfo(self._norm.dtype)
        conjugate = matrix.conj_physical()
        passed = torch.linalg.vector_norm(torch.view_as_real(matrix), dim=(-2, -1)).square_().add_(finfo.tiny)
        gains = (conjugate * self._target).sum(-1).div_(passed).unsqueeze(-1)
        residual = (gains * matrix).sub_(self._target)
        error = torch.view_as_real(residual).square().sum((0, 2, 3)).div_(self._norm)
        size = error + (weight + finfo.eps**2)
        loss = ((error - weight * passed.log().mean(0)) / size).sum()
        sensitivity = residual.conj_physical_().mul_(gains * (2 / (self._norm * size)).unsqueeze(-1))
        if weight:
            sensitivity.addcmul_(
                conjugate, (passed * size).reciprocal_().unsqueeze(-1), value=-2 * weight / len(matrix)
            )
        return loss, error, sensitivity
