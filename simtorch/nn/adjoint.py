"""The cascade with a hand-written gradient, for the stacks that modulators are made of.

At the paper's size autograd spends more on bookkeeping and temporaries than on the matrix products. This pass
works in buffers that it allocates once, and equals autograd through :meth:`Cascade.matrix`.
"""

import torch
from torch import Tensor

from simtorch.nn.cascade import Cascade
from simtorch.nn.diffraction import Diffraction


class AdjointPass:
    """For lossless atoms with phases ``[slots, atoms]``. Matrices are ``[outputs, slots, inputs]``."""

    @staticmethod
    def suits(cascade: Cascade) -> bool:
        """Whether every step is a dense hop and a plain layer, with no more outputs than inputs."""
        steps = cascade.steps
        dense = all(type(step.hop) is Diffraction and step.hop.method == "dense" for step in steps)
        plain = all(step.tunable and step.scale is None and step.offset is None for step in steps)
        return dense and plain and steps[-1].hop.num_outputs <= steps[0].hop.num_inputs

    def __init__(self, cascade: Cascade, slots: int) -> None:
        hops, like = [step.hop.matrix() for step in cascade.steps], cascade.like
        sizes = [len(hop) for hop in hops]
        outputs = sizes[-1]
        self._identity = cascade.identity(outputs).unsqueeze(1)
        self._turns, self._sums = like.new_empty(slots, sum(sizes)), like.new_empty(slots, sum(sizes))
        self._matrix = like.new_empty(outputs, slots, hops[0].shape[1])
        self._gradient = like.real.new_empty(slots, sum(sizes))
        fields = [like.new_empty(outputs, slots, size) for size in sizes]
        scratch = like.new_empty(2, outputs * slots * max(sizes))
        # The adjoint field is needed for one hop only, so two buffers take turns and stay in the cache.
        adjoints = [scratch[index % 2, : field.numel()].view_as(field) for index, field in enumerate(fields)]
        turns = self._turns.split(sizes, -1)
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

    def matrix(self, phases: Tensor) -> Tensor:
        """The matrix at ``phases``, in a buffer that the next call overwrites. Call it with autograd off."""
        torch.complex(phases.cos(), phases.sin(), out=self._turns)
        self._fields[-1].copy_(self._identity)
        for field, turn, rows, hop, earlier_rows in self._forward:
            field.mul_(turn)
            torch.mm(rows, hop, out=earlier_rows)
        return self._matrix

    def gradient(self, sensitivity: Tensor) -> Tensor:
        """The gradient in those phases of a loss that moves by Re Σ sensitivity · d(matrix)."""
        incoming = sensitivity.flatten(0, 1)
        for hop, adjoint, rows, field, turn, total in self._backward:
            torch.mm(incoming, hop, out=rows)
            torch.sum(field.mul_(adjoint), 0, out=total)
            adjoint.mul_(turn)
            incoming = rows
        # A field moves by j·field for each radian, so the gradient is −Im Σ adjoint·field.
        torch.neg(self._sums.imag, out=self._gradient)
        return self._gradient
