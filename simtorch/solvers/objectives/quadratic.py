"""The quadratic that both design stages reduce to, in a stack's matrix and in one layer's transmissions."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Quadratic:
    """The cost Σⱼ ρⱼ·xⱼᴴ·A·xⱼ − 2·Re bⱼᴴ·xⱼ over the columns xⱼ of a stack's matrix X.

    The methods take a factorisation X = after · diag(v) · before, with ``after`` of shape
    ``[..., outputs, atoms]`` and ``before`` of shape ``[..., atoms, inputs]``. In v the cost is
    vᴴ·Γ·v − 2·Re γᴴ·v.

    Attributes:
        form: A, ``[..., outputs, outputs]``, positive semidefinite.
        linear: The columns bⱼ, ``[..., outputs, inputs]``.
        weights: ρ, ``[..., inputs]``; ``None`` for ones.
    """

    form: Tensor
    linear: Tensor
    weights: Tensor | None = None

    def _weigh(self, columns: Tensor) -> Tensor:
        return columns if self.weights is None else columns * self.weights.unsqueeze(-2)

    def summed(self) -> "Quadratic":
        """The total over the last batch axis, for one matrix that serves all of it."""
        weights = torch.ones_like(self.linear[..., 0, :].real) if self.weights is None else self.weights
        if self.linear.shape[-3] == 1:
            return Quadratic(self.form.squeeze(-3), self.linear.squeeze(-3), weights.squeeze(-2))
        forms = self.form.expand(*weights.shape[:-1], -1, -1)
        return ColumnQuadratic(
            torch.einsum("...kj,...kab->...jab", weights.to(forms), forms), self.linear.sum(-3)
        )

    def gram(self, after: Tensor, before: Tensor) -> Tensor:
        """Γ, ``[..., atoms, atoms]``: a Hadamard product of two Gram matrices, never a Khatri–Rao one."""
        seen, fed = after.mH @ (self.form @ after), self._weigh(before.conj()) @ before.mT
        return seen.mul_(fed) if seen.shape == fed.shape else seen * fed

    def residual(self, matrix: Tensor) -> Tensor:
        """The columns bⱼ − ρⱼ·A·xⱼ, which vanish at the unconstrained optimum."""
        return self.linear - self._weigh(self.form @ matrix)

    def pull(self, after: Tensor, before: Tensor, matrix: Tensor) -> Tensor:
        """γ − Γ·v at the point where the stack's matrix is ``matrix``, ``[..., atoms]``."""
        return (after * (self.residual(matrix).conj() @ before.mT)).sum(-2).conj()


class ColumnQuadratic(Quadratic):
    """A quadratic with a ``form`` for each column, ``[..., inputs, outputs, outputs]``, and no ρ."""

    def gram(self, after: Tensor, before: Tensor) -> Tensor:
        rows = after.unsqueeze(-3) * before.mT.unsqueeze(-2)
        return rows.flatten(-3, -2).mH @ (self.form @ rows).flatten(-3, -2)

    def residual(self, matrix: Tensor) -> Tensor:
        return self.linear - (self.form @ matrix.mT.unsqueeze(-1)).squeeze(-1).mT


def phase_gradient(pull: Tensor, slope: Tensor) -> Tensor:
    """The cost's gradient in the phases, −2·Re{conj(dv/dθ) ⊙ (γ − Γ·v)}. For an ideal cell dv/dθ = j·v."""
    return -2 * (slope.conj() * pull).real
