"""The exact loss after a change of one atom, which is a low-rank change of the matrix."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from simtorch.nn.cuts import Cut, LoopCut
from simtorch.solvers.objectives.quadratic import Quadratic


class Moves(Protocol):
    """Trials on one layer, for a batch of problems.

    Attributes:
        cost: Numbers that one trial handles, for one problem.
    """

    cost: int

    def losses(self, atoms: slice, steps: Tensor) -> Tensor:
        """The loss if one atom's factor changed by a step, ``[states, atoms, ...]`` like ``steps``."""

    def accept(self, atoms: slice, steps: Tensor) -> None:
        """Change the factors by ``steps`` ``[atoms, ...]``, of which each problem has at most one."""


class MatrixMoves:
    """Trials for any ``loss`` of the matrix."""

    def __init__(self, loss: Callable[[Tensor], Tensor], matrix: Tensor, cut: Cut) -> None:
        batch = matrix.shape[:-2]
        self._loss, self._matrix, self.cost = loss, matrix, matrix.shape[-2:].numel()
        self._columns = cut.after.expand(*batch, -1, -1).movedim(-1, 0).unsqueeze(-1).contiguous()
        self._rows = cut.before.expand(*batch, -1, -1).movedim(-2, 0).unsqueeze(-2).contiguous()

    def losses(self, atoms: slice, steps: Tensor) -> Tensor:
        return self._loss(
            self._matrix.addcmul(steps[..., None, None], self._columns[atoms] * self._rows[atoms])
        )

    def accept(self, atoms: slice, steps: Tensor) -> None:
        self._matrix = self._matrix + (steps[..., None, None] * self._rows[atoms] * self._columns[atoms]).sum(
            0
        )


class ChargedMoves:
    """Trials of ``moves`` plus a quadratic ``charge`` on the matrix, up to a constant."""

    def __init__(self, moves: Moves, charge: Quadratic, matrix: Tensor, cut: Cut) -> None:
        self._moves, self.cost = moves, moves.cost
        pull = charge.pull(cut.after, cut.before, matrix)
        gram = charge.gram(cut.after, cut.before).expand(*pull.shape, -1)
        self._pull, self._columns = pull.movedim(-1, 0).contiguous(), gram.movedim((-1, -2), (0, 1))
        self._curvature = gram.diagonal(dim1=-2, dim2=-1).real.movedim(-1, 0).contiguous()

    def losses(self, atoms: slice, steps: Tensor) -> Tensor:
        charge = (steps.conj() * (steps * self._curvature[atoms] - 2 * self._pull[atoms])).real
        return self._moves.losses(atoms, steps) + charge

    def accept(self, atoms: slice, steps: Tensor) -> None:
        self._moves.accept(atoms, steps)
        self._pull = self._pull - (self._columns[atoms] * steps.unsqueeze(1)).sum(0)


class LoopMoves:
    """Trials for any ``loss`` where waves cross the layer both ways, so that an atom is a rank-two change."""

    def __init__(self, loss: Callable[[Tensor], Tensor], matrix: Tensor, cut: LoopCut) -> None:
        batch = matrix.shape[:-2]
        self._loss, self._matrix, self.cost = loss, matrix, 2 * matrix.shape[-2:].numel()
        self._after = torch.cat([wave.after.expand(*batch, -1, -1) for wave in cut.waves], -1)
        self._before = torch.cat([wave.before.expand(*batch, -1, -1) for wave in cut.waves], -2)
        self._green, self._scale = (
            cut.green().expand(*batch, -1, -1),
            cut.scale.expand(*batch, -1).movedim(-1, 0),
        )
        atoms = torch.arange(len(self._scale), device=matrix.device)
        self._pairs = torch.stack([atoms, atoms + len(atoms)], -1)

    @staticmethod
    def _kernel(steps: Tensor, green: Tensor) -> Tensor:
        """δ·(I − δ·G)⁻¹ for the 2 × 2 blocks G: an atom's change with all the echoes of that change."""
        steps = steps[..., None, None]
        loop = steps * green
        identity = torch.eye(2, dtype=loop.dtype, device=loop.device)
        trace = loop[..., :1, :1] + loop[..., 1:, 1:]
        determinant = (
            1 - trace + loop[..., :1, :1] * loop[..., 1:, 1:] - loop[..., :1, 1:] * loop[..., 1:, :1]
        )
        return steps / determinant * (loop + (1 - trace) * identity)

    def losses(self, atoms: slice, steps: Tensor) -> Tensor:
        pairs = self._pairs[atoms]
        green = self._green[..., pairs[:, :, None], pairs[:, None, :]].movedim(-3, 0)
        after, before = self._after[..., pairs].movedim(-2, 0), self._before[..., pairs, :].movedim(-3, 0)
        return self._loss(self._matrix + after @ (self._kernel(steps * self._scale[atoms], green) @ before))

    def accept(self, atoms: slice, steps: Tensor) -> None:
        if not steps.any():
            return
        pair = self._pairs[atoms][steps.abs().argmax(0)]
        columns, rows = pair.unsqueeze(-2), pair.unsqueeze(-1)
        into, out_of = self._green.take_along_dim(rows, -2), self._green.take_along_dim(columns, -1)
        kernel = self._kernel((steps * self._scale[atoms]).sum(0), into.take_along_dim(columns, -1))
        after, before = (
            self._after.take_along_dim(columns, -1) @ kernel,
            self._before.take_along_dim(rows, -2),
        )
        self._matrix, self._after = self._matrix + after @ before, self._after + after @ into
        self._before, self._green = (
            self._before + out_of @ kernel @ before,
            self._green + out_of @ kernel @ into,
        )
