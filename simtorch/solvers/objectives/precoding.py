"""The online objective: the sum rate, through the fractional-programming (FP) surrogate."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from simtorch.link.power import fp_auxiliaries
from simtorch.link.rate import Gains, Link, abs2
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.objectives.base import Objective
from simtorch.solvers.objectives.quadratic import Quadratic


def fp_surrogate(gains: Gains, loading: Tensor, eta: Tensor, y: Tensor) -> Tensor:
    """Σ ln(1 + η) − η − |y|²·Ξ + 2·√(1 + η)·Re{y*·d} in nats, ``[...]``. At η*, y* it is Σ ln(1 + γ)."""
    # With the square completed, terms of size η no longer cancel each other.
    miss = (1 + eta).sqrt() - y.conj() * loading.sqrt() * gains.desired
    return (torch.log1p(eta) + 1 - abs2(miss) - abs2(y) * gains.disturbance(loading)).sum((-2, -1))


@dataclass(frozen=True)
class PrecoderObjective(Objective):
    """Minus the sum rate in nats, as one problem for each branch ``[..., subcarriers]``, at a fixed loading.

    A branch meets the others only through ICI and the shared budget. Holding what it receives from them
    fixed, and charging it a price for what it does to them, separates the branches and keeps the gradient
    exact at the point where the objective is anchored.

    Attributes:
        outside: ICI plus noise at each user, ``[..., subcarriers, users]``.
        price: :meth:`Link.leakage_form` at the weights |y|².
        subsidy: A term −2·Re⟨subsidy, matrix⟩ of the loss; see :meth:`holding`.
    """

    stack: MetasurfaceStack
    link: Link
    loading: Tensor
    outside: Tensor
    price: Tensor
    subsidy: Tensor | None = None

    @classmethod
    def at(cls, stack: MetasurfaceStack, link: Link, gains: Gains, loading: Tensor) -> Self:
        """The objective anchored at the precoder that has these ``gains``."""
        _, y = fp_auxiliaries(gains, loading)
        return cls(stack, link, loading, gains.outside(loading), link.leakage_form(abs2(y)))

    def anchored(self, matrix: Tensor) -> Self:
        return self.at(self.stack, self.link, self.link.gains(matrix), self.loading)

    def holding(self, matrix: Tensor, streams: Tensor) -> Self:
        """The objective with nothing to gain from rescaling the columns where ``streams`` is true.

        Given more power than it is worth, a stream's column would fade instead of finding its best direction.
        """
        residual = self.quadratic(matrix).residual(matrix)
        along = (matrix.conj() * residual).real.sum(-2) / abs2(matrix).sum(-2)
        return replace(self, subsidy=matrix * torch.where(streams, -along, 0).unsqueeze(-2))

    def score(self, phases: Tensor) -> Tensor:
        return -self.link.sum_rate(self.matrix(phases), self.loading).unsqueeze(-1)

    def _gains(self, matrix: Tensor) -> Gains:
        return self.link.branch_gains(matrix, self.outside)

    def matrix_loss(self, matrix: Tensor) -> Tensor:
        charge = (matrix.conj() * (self.price @ matrix)).real.sum(-2) * self.loading
        if self.subsidy is not None:
            charge = charge - 2 * (self.subsidy.conj() * matrix).real.sum(-2)
        return (charge - torch.log1p(self._gains(matrix).sinr(self.loading))).sum(-1)

    def quadratic(self, matrix: Tensor) -> Quadratic:
        eta, y = fp_auxiliaries(self._gains(matrix), self.loading)
        channel = self.link.effective_channel()
        form = self.price + channel.mH @ (abs2(y).unsqueeze(-1) * channel)
        linear = channel.mH * (((1 + eta) * self.loading).sqrt() * y).unsqueeze(-2)
        return Quadratic(form, linear if self.subsidy is None else linear + self.subsidy, self.loading)

    def slack(self, matrix: Tensor, after: Tensor, before: Tensor) -> Tensor:
        # The surrogate charges a change of the wanted signal like interference: 1 + η times too much.
        eta, y = fp_auxiliaries(self._gains(matrix), self.loading)
        weights = y * (self.loading * eta / (1 + eta)).sqrt()
        return weights.unsqueeze(-1) * (self.link.effective_channel() @ after) * before.mT
