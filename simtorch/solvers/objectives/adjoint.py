"""The fit's training loss with a hand-written gradient, for the stacks that modulators are made of.

At the paper's size autograd spends more on bookkeeping and temporaries than on the matrix products. This
pass works in buffers that it allocates once, and equals :meth:`OperatorObjective.training_loss`.
"""

import torch
from torch import Tensor

from simtorch.nn.diffraction import Diffraction
from simtorch.nn.layer import MetasurfaceLayer
from simtorch.optics.cells import UnitCell
from simtorch.solvers.objectives.operator import OperatorObjective


class AdjointPass:
    """Loss and gradient for phases ``[slots, atoms]``. Fields are laid out ``[outputs, slots, atoms]``."""

    @staticmethod
    def suits(objective: OperatorObjective, phases: Tensor) -> bool:
        """Whether the fit is row-scaled, on a stack of alike, lossless layers behind dense hops."""
        stack = objective.stack
        plain = all(
            isinstance(layer, MetasurfaceLayer)
            and layer.cell == UnitCell()
            and layer.quantizer.bits == stack.layers[0].quantizer.bits
            and isinstance(layer.hop, Diffraction)
            and layer.hop.method == "dense"
            for layer in stack
        )
        outputs, inputs = objective.target.shape[-2:]
        return plain and objective.scale == "row" and phases.ndim == 2 and outputs <= inputs

    def __init__(self, objective: OperatorObjective, phases: Tensor, throughput_weight: float) -> None:
        stack, slots = objective.stack, len(phases)
        target = objective.target.expand(slots, -1, -1).transpose(0, 1).contiguous()
        outputs, sizes = len(target), stack.layer_sizes
        self._quantizer, self._weight = stack.layers[0].quantizer, throughput_weight
        self._target, self._norm = target, torch.view_as_real(target).square().sum((0, 2, 3))
        self._identity = torch.eye(outputs).to(target).unsqueeze(1)
        self._turns, self._sums = target.new_empty(phases.shape), target.new_empty(phases.shape)
        self._matrix, self._gradient = torch.empty_like(target), torch.empty_like(phases)
        fields = [target.new_empty(outputs, slots, size) for size in sizes]
        scratch = target.new_empty(2, outputs * slots * max(sizes))
        # The adjoint field is needed for one hop only, so two buffers take turns and stay in the cache.
        adjoints = [scratch[index % 2, : field.numel()].view_as(field) for index, field in enumerate(fields)]
        turns, hops = self._turns.split(sizes, -1), [layer.diffraction for layer in stack.layers]
        rows = [field.flatten(0, 1) for field in (self._matrix, *fields)]
        transposes = {hop: hop.mT.contiguous() for hop in set(hops)}
        self._fields = fields
        self._forward = list(zip(fields, turns, rows[1:], hops, rows[:-1], strict=True))[::-1]
        self._backward = list(
            zip(
                [transposes[hop] for hop in hops],
                adjoints,
                [adjoint.flatten(0, 1) for adjoint in adjoints],
                fields,
                turns,
                self._sums.split(sizes, -1),
                strict=True,
            )
        )

    def __call__(self, phases: Tensor, quantize: bool) -> tuple[Tensor, Tensor]:
        """The loss and each slot's NMSE. The loss's gradient is left in ``phases.grad``."""
        used = self._quantizer(phases) if quantize else phases
        with torch.inference_mode():
            torch.complex(used.cos(), used.sin(), out=self._turns)
            self._fields[-1].copy_(self._identity)
            for field, turn, rows, hop, earlier_rows in self._forward:
                field.mul_(turn)
                torch.mm(rows, hop, out=earlier_rows)
            loss, error, incoming = self._loss()
            for hop, adjoint, rows, field, turn, total in self._backward:
                torch.mm(incoming, hop, out=rows)
                torch.sum(field.mul_(adjoint), 0, out=total)
                adjoint.mul_(turn)
                incoming = rows
            # A field moves by j·field for each radian, so the gradient is −Im Σ adjoint·field.
            torch.neg(self._sums.imag, out=self._gradient)
        phases.grad = (
            self._gradient if used is phases else torch.autograd.grad(used, phases, self._gradient)[0]
        )
        return loss, error

    def _loss(self) -> tuple[Tensor, Tensor, Tensor]:
        """The loss, the NMSE, and the rows G for which the loss moves by Re Σ G·d(matrix)."""
        matrix, weight, finfo = self._matrix, self._weight, torch.finfo(self._norm.dtype)
        conjugate = matrix.conj_physical()
        passed = torch.linalg.vector_norm(torch.view_as_real(matrix), dim=(-2, -1)).square_().add_(finfo.tiny)
        gains = (conjugate * self._target).sum(-1).div_(passed).unsqueeze(-1)
        residual = (gains * matrix).sub_(self._target)
        error = torch.view_as_real(residual).square().sum((0, 2, 3)).div_(self._norm)
        size = error + (weight + finfo.eps**2)
        loss = ((error - weight * passed.log().mean(0)) / size).sum()
        adjoint = residual.conj_physical_().mul_(gains * (2 / (self._norm * size)).unsqueeze(-1))
        if weight:
            adjoint.addcmul_(
                conjugate, (passed * size).reciprocal_().unsqueeze(-1), value=-2 * weight / len(matrix)
            )
        return loss, error, adjoint.flatten(0, 1)
