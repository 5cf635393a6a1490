"""The exact rate after a change of one atom, from the few powers that it depends on."""

import torch
from torch import Tensor

from simtorch.link.gains import abs2


class RateMoves:
    """Trials of minus Σ weight · ln(1 + γ) over the subcarriers that share a setting.

    A step δ turns each received amplitude g into g + δ·a, and its power into |g|² + 2·Re(δ·g*·a) + |δ|²·|a|².
    Those three terms are summed over the streams before the states are tried. The batch is the last axis,
    along which a CPU's vector units work.

    Args:
        received: The amplitudes g, power loading included, ``[..., subcarriers, users, streams]``.
        reach: Each atom's a, ``[..., subcarriers, users, streams, atoms]``.
        outside: ICI plus noise, ``[..., subcarriers, users]``, like ``weights``.
    """

    def __init__(self, received: Tensor, reach: Tensor, outside: Tensor, weights: Tensor) -> None:
        self._batch, (count, users) = received.shape[:-3], received.shape[-3:-1]
        self.cost = 2 * count * users

        def batch_last(values: Tensor, *shape: int) -> Tensor:
            return values.reshape(self._batch.numel(), *shape).movedim(0, -1).contiguous()

        self._received = batch_last(received, count, users * users)
        self._reach = batch_last(reach.movedim(-1, -4), -1, count, users * users)
        self._outside, self._weights = (batch_last(each, count, users) for each in (outside, weights))
        own = torch.eye(users, dtype=outside.dtype, device=outside.device)
        # Sums the [users · streams] into each user's signal, and then each user's interference.
        self._sums = torch.cat([own.unsqueeze(-1) * mask for mask in (own, 1 - own)]).flatten(1)
        self._curvature = self._sums @ abs2(self._reach)

    def losses(self, atoms: slice, steps: Tensor) -> Tensor:
        flat = steps.reshape(*steps.shape[:2], 1, 1, -1)
        products = torch.view_as_real(self._received.conj() * self._reach[atoms]).flatten(-2)
        real, imag = (self._sums @ products).unflatten(-1, (-1, 2)).unbind(-1)
        powers = (self._sums @ abs2(self._received)).addcmul(flat.real, real, value=2)
        powers = powers.addcmul_(flat.imag, imag, value=-2).addcmul_(abs2(flat), self._curvature[atoms])
        signal, interference = powers.clamp_(min=0).chunk(2, -2)
        nats = (signal / (interference + self._outside)).log1p_().mul_(self._weights)
        return -nats.sum((-3, -2)).view(steps.shape)

    def accept(self, atoms: slice, steps: Tensor) -> None:
        self._received = self._received + (steps.reshape(len(steps), 1, 1, -1) * self._reach[atoms]).sum(0)
