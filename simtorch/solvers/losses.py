"""Two losses for :func:`simtorch.optimize`. They use nothing that a user's own could not."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from simtorch.errors import InputError, check_positive
from simtorch.link.rate import Link
from simtorch.values import storable


@storable
class MaxMinRate(nn.Module):
    """Minus the rate of a link's worst user, in bit/s/Hz. With weights, each rate counts divided by its own.

    The power is equal unless ``extra=loss.parameters()`` has it trained.

    Args:
        link: The stack's ``batch_shape`` is its channel's axes before the subcarriers.
        softness: Above zero, the minimum is smoothed over about so many bit/s/Hz.

    Attributes:
        levels: The logarithms of the power shares, ``[..., subcarriers, users]``.
    """

    def __init__(self, link: Link, softness: float = 0.0) -> None:
        super().__init__()
        check_positive("softness", softness, or_zero=True)
        self.link, self.softness = link, softness
        self.levels = nn.Parameter(torch.zeros(link.channel.shape[:-1], device=link.channel.device))

    @property
    def power_loading(self) -> Tensor:
        """ρ in watts, ``[..., subcarriers, users]``."""
        return self.link.power * self.levels.flatten(-2).softmax(-1).view_as(self.levels)

    def user_rates(self, matrix: Tensor) -> Tensor:
        """Each user's rate ``[..., users]`` behind a stack's ``matrix``."""
        return self.link.user_rates(matrix.unsqueeze(-3), self.power_loading)

    def forward(self, matrix: Tensor) -> Tensor:
        rates = self.user_rates(matrix)
        if self.link.weights is not None:
            weights = self.link.weights.to(rates)
            rates = torch.where(weights > 0, rates / torch.where(weights > 0, weights, 1), torch.inf)
        return self.softness * (-rates / self.softness).logsumexp(-1) if self.softness else -rates.amin(-1)

    def _arguments(self) -> dict[str, Any]:
        return {"link": self.link, "softness": self.softness}


@storable
class BeamPattern(nn.Module):
    """How far each input's power pattern is from a wanted one: the NMSE after the best scale, from 0 to 1.

    With several inputs it is their mean. It says nothing of the power that is radiated elsewhere or lost.

    Args:
        steering: The gain from each output to each direction or point, ``[directions, outputs]``.
        wanted: Power in each, ``[..., directions, inputs]``, at any scale.
        weights: What each direction's error counts for, ``[directions]``; ``None`` for ones.
    """

    def __init__(
        self,
        steering: Tensor | ArrayLike,
        wanted: Tensor | ArrayLike,
        weights: Tensor | ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.steering, self.wanted = torch.as_tensor(steering), torch.as_tensor(wanted)
        count = len(self.steering)
        self.weights = torch.ones(count) if weights is None else torch.as_tensor(weights)
        if self.steering.ndim != 2 or self.wanted.shape[-2:-1] != (count,) or self.weights.shape != (count,):
            raise InputError(
                "expected steering [directions, outputs], wanted [..., directions, inputs] and weights "
                "[directions]; got "
                f"{[list(each.shape) for each in (self.steering, self.wanted, self.weights)]}"
            )
        for name, values in (("wanted", self.wanted), ("weights", self.weights)):
            if values.is_complex() or not (values.isfinite().all() and (values >= 0).all()):
                raise InputError(
                    f"{name} must be real, finite and at least 0; a pattern is linear power, not dB"
                )
        if not (self.weights.unsqueeze(-1) * self.wanted).any(-2).all():
            raise InputError("each input needs some wanted power in a direction that has weight")

    def pattern(self, matrix: Tensor) -> Tensor:
        """The power ``[..., directions, inputs]`` that a stack's ``matrix`` sends."""
        if matrix.shape[-2] != self.steering.shape[-1] or self.wanted.shape[-1] not in (1, matrix.shape[-1]):
            raise InputError(
                f"this pattern is for {self.steering.shape[-1]} outputs and {self.wanted.shape[-1]} inputs, "
                f"and the stack has {matrix.shape[-2]} and {matrix.shape[-1]}"
            )
        field = self.steering.to(matrix) @ matrix
        return field.real.square() + field.imag.square()

    def forward(self, matrix: Tensor) -> Tensor:
        power = self.pattern(matrix)
        root = self.weights.to(power).sqrt().unsqueeze(-1)
        # Powers may be so small that their squares underflow.
        power, wanted = (
            root * each / each.detach().amax(-2, keepdim=True) for each in (power, self.wanted.to(power))
        )
        scale = (power * wanted).sum(-2, keepdim=True) / power.square().sum(-2, keepdim=True)
        return ((scale * power - wanted).square().sum(-2) / wanted.square().sum(-2)).mean(-1)

    def _arguments(self) -> dict[str, Any]:
        return {"steering": self.steering, "wanted": self.wanted, "weights": self.weights}
