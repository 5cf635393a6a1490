"""The exact loss after a change of one atom, which is a rank-one change of the matrix."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from simtorch.nn.cascade import Cut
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
