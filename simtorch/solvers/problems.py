"""A design in progress: phases, the closed-form variables that go with them, and the model they end up in."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError, check_choice, check_count
from simtorch.link.ofdm import ideal_operator
from simtorch.link.power import (
    LOADINGS,
    equal_shares,
    fp_auxiliaries,
    priced_loading,
    settle_loading,
    update_loading,
)
from simtorch.link.rate import Gains, Link, decibels, spectral_efficiency, unit_sum
from simtorch.nn.modulators.sim2 import WaveModulator
from simtorch.nn.sim1 import SIM1
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.objectives.adjoint import AdjointPass
from simtorch.solvers.objectives.base import Objective, coarseness
from simtorch.solvers.objectives.operator import OperatorObjective
from simtorch.solvers.objectives.precoding import PrecoderObjective, fp_surrogate
from simtorch.solvers.stages.newton import (
    Advance,
    ignore_progress,
    initial_damping,
    newton_step,
    polish,
    windows,
)

# Near-zero phases pass more light than random ones, and gave the lower error after rounding.
_START_SPREAD = math.tau / 10
# A precoder's warm-up raises the mean SNR that it designs for between these values.
_FIRST_SNR, _LAST_SNR = 3.0, 1e4


def start_phases(like: Tensor, seed: int, first: int = 0) -> Tensor:
    """Small random phases shaped like ``like``. Row i depends only on ``seed`` and ``first`` + i."""
    check_count("seed", seed, minimum=0)
    rows = like if like.ndim > 1 else like.unsqueeze(0)
    draws = [np.random.default_rng([seed, first + row]).random(rows.shape[1:]) for row in range(len(rows))]
    return torch.from_numpy((np.stack(draws) - 0.5) * _START_SPREAD).to(like).view_as(like)


def check_link(sim1: SIM1, link: Link) -> None:
    """Refuse a link whose channels are not those that ``sim1`` holds a design for."""
    expected = [*sim1.power_loading.shape, sim1.num_ports]
    if list(link.channel.shape) != expected:
        raise InputError(
            f"this SIM1 needs a channel of shape {expected}, got {list(link.channel.shape)}; "
            "SIM1's num_realizations sets the first axis"
        )


class Problem(ABC):
    """The state that every solver stage works on.

    Attributes:
        phases: The working phases ``[..., atoms]``. Stages change this tensor in place.
        metric: Name of the figure that :meth:`measure` gives.
        sense: +1 if that figure is better when higher, else −1.
    """

    phases: Tensor
    stack: MetasurfaceStack
    metric: str
    sense: int

    @abstractmethod
    def objective(self) -> Objective:
        """The objective at the working phases."""

    @abstractmethod
    def differentiate(self, quantize: bool) -> tuple[Tensor, float]:
        """Put the training loss's gradient in ``phases.grad``. Returns that loss, and the metric."""

    @abstractmethod
    def measure(self, quantize: bool = True) -> float:
        """The metric at the working phases."""

    @abstractmethod
    def polish(self, steps: int, advance: Advance = ignore_progress) -> None:
        """Take Gauss–Newton steps on the continuous phases."""

    @abstractmethod
    def export(self) -> None:
        """Write the rounded phases, and the closed-form variables that suit them, into the model."""

    def alternate(self) -> None:
        """Take one step in the variables that are not phases, where they are not functions of the phases."""
        return

    def state(self) -> dict[str, Tensor]:
        """The tensors that resuming needs. Copying into them restores the problem."""
        return {"phases": self.phases.detach()}

    def move_to(self, phases: Tensor) -> None:
        """Replace the working phases."""
        self.phases.detach().copy_(phases)


class FitProblem(Problem):
    """Fit a stack to ``target``, or a modulator to the IDFT. See :func:`simtorch.fit_operator`."""

    metric, sense = "nmse_db", -1

    def __init__(
        self,
        model: MetasurfaceStack | WaveModulator,
        target: Tensor | None,
        phases: Tensor,
        scale: str = "row",
        throughput_weight: float | None = None,
    ) -> None:
        self.model, self.phases = model, phases
        self.stack = model.stack if isinstance(model, WaveModulator) else model
        like = phases.new_empty(0, dtype=phases.dtype.to_complex())
        if target is None:
            if not isinstance(model, WaveModulator):
                raise InputError("a stack needs a target; only a modulator has one of its own")
            ideal = ideal_operator(
                model.num_ports, model.num_subcarriers, dtype=like.dtype, device=like.device
            )
            target = ideal[: len(phases)]
        self._objective = OperatorObjective(self.stack, target.detach().to(like), scale)
        self._check_target()
        # By default, the variance that rounding adds to a phase, up to where more stops helping.
        rounding_noise = min((coarseness(self.stack) * math.tau / 64) ** 2 / 12, 0.1)
        self.throughput_weight = rounding_noise if throughput_weight is None else throughput_weight
        self._adjoint = None
        if AdjointPass.suits(self._objective, phases):
            self._adjoint = AdjointPass(self._objective, phases, self.throughput_weight)

    @torch.no_grad()
    def _check_target(self) -> None:
        target, shape = self._objective.target, self._objective.matrix(self.phases).shape
        if target.shape not in (shape, shape[-2:]):
            raise InputError(f"expected a target of shape {list(shape)}, got {list(target.shape)}")
        if not target.isfinite().all() or not target.abs().amax((-2, -1)).all():
            raise InputError("the target must be finite and not all zero")

    def objective(self) -> OperatorObjective:
        return self._objective

    def differentiate(self, quantize: bool) -> tuple[Tensor, float]:
        if self._adjoint is not None and self.stack.faults is None:
            loss, errors = self._adjoint(self.phases, quantize)
        else:
            matrix = self.stack.matrix(self.phases, quantize=quantize)
            loss, errors = self._objective.training_loss(matrix, self.throughput_weight)
            (self.phases.grad,) = torch.autograd.grad(loss, self.phases)
        return loss.detach(), decibels(errors.mean())

    @torch.no_grad()
    def measure(self, quantize: bool = True) -> float:
        return decibels(self._objective.matrix_loss(self.stack.matrix(self.phases, quantize=quantize)).mean())

    def polish(self, steps: int, advance: Advance = ignore_progress) -> None:
        self.move_to(polish(self._objective, self.phases, steps, advance))

    @torch.no_grad()
    def gains(self) -> Tensor:
        """β of the rounded design, ``[..., outputs]``."""
        return self._objective.gains(self.stack.matrix(self.phases))

    @torch.no_grad()
    def export(self) -> None:
        self.model.set_phases(self.stack.quantize(self.phases))
        if isinstance(self.model, WaveModulator):
            self.model.set_beta(self.gains())


class PrecoderProblem(Problem):
    """Choose SIM₁'s phases and power loading for the sum rate of ``link``.

    Attributes:
        loading: The working power loading ``[..., subcarriers, users]``, in proportions.
    """

    metric, sense = "sum_rate", 1

    def __init__(self, sim1: SIM1, link: Link, phases: Tensor, loading: str = "fp") -> None:
        check_choice("loading", loading, LOADINGS)
        self.sim1, self.stack, self.phases, self.method = sim1, sim1.stack, phases, loading
        self.loading = unit_sum(torch.ones_like(sim1.power_loading))
        self._polished = False
        self.use_link(link)

    def use_link(self, link: Link) -> None:
        """Carry on from the present design on another link."""
        check_link(self.sim1, link)
        self.link = link.to(self.phases)

    def state(self) -> dict[str, Tensor]:
        return super().state() | {"loading": self.loading}

    def _gains(self, quantize: bool) -> Gains:
        return self.link.gains(self.stack.matrix(self.phases, quantize=quantize))

    @torch.no_grad()
    def objective(self) -> PrecoderObjective:
        return PrecoderObjective.at(self.stack, self.link, self._gains(False), self.loading)

    @torch.no_grad()
    def alternate(self) -> None:
        self.loading = update_loading(self._gains(False), self.loading, self.method)

    def differentiate(self, quantize: bool) -> tuple[Tensor, float]:
        gains = self._gains(quantize)
        with torch.no_grad():
            self.loading = update_loading(gains, self.loading, self.method)
            eta, y = fp_auxiliaries(gains, self.loading)
        rate = spectral_efficiency(eta, self.link.cp_length).mean()
        loss = -fp_surrogate(gains, self.loading, eta, y).sum()
        (self.phases.grad,) = torch.autograd.grad(loss, self.phases)
        return loss.detach(), float(rate)

    @torch.no_grad()
    def measure(self, quantize: bool = True) -> float:
        return float(
            self.link.sum_rate(self.stack.matrix(self.phases, quantize=quantize), self.loading).mean()
        )

    @torch.no_grad()
    def polish(self, steps: int, advance: Advance = ignore_progress) -> None:
        """Alternate power steps with Gauss–Newton steps. A second call carries on without a warm-up."""
        warmup = 0 if self._polished else 3 * steps // 4
        damping = initial_damping(self.phases)
        for step in range(steps):
            rise = step / (0.8 * warmup) if warmup else 1
            snr_cap = _FIRST_SNR * (_LAST_SNR / _FIRST_SNR) ** rise**2 if rise < 1 else None
            halvings = max(step - warmup, 0)
            objective = self._eased(snr_cap, 0.5**halvings if halvings <= 4 else 0.0)
            for free in windows(self.phases):
                phases, damping = newton_step(objective, self.phases, free, damping)
                self.move_to(phases)
            advance(1 / steps)
        self.loading = settle_loading(self._gains(False), self.loading, self.method, steps=2)
        self._polished = True

    def _eased(self, snr_cap: float | None, lent: float) -> PrecoderObjective:
        """Take a power step, and return an objective that steers clear of the rate's poor local optima.

        At a high SNR the quickest gain is to abandon a user who is hard to null, and a stream without power
        gets no gradient with which to earn it back. So the channel is weakened to a mean SNR of ``snr_cap``,
        and every stream is lent at least the part ``lent`` of an equal share.
        """
        link, matrix = self.link, self.stack.matrix(self.phases, quantize=False)
        gains = link.gains(matrix)
        if self.method == "fp":
            self.loading = priced_loading(gains, self.loading)
        else:
            self.loading = update_loading(gains, self.loading, self.method)
        shares = equal_shares(gains)
        floor = shares * (lent * (self.method != "uniform") * gains.noise(self.loading) / gains.noise(shares))
        loading = torch.maximum(self.loading, floor)
        if snr_cap is not None:
            loading = self.loading if self.method == "uniform" else shares
            snr = gains.signal(loading).mean((-2, -1), keepdim=True) / gains.noise(loading)
            link = link.with_channel(link.channel * (snr_cap / snr).clamp(max=1).sqrt().unsqueeze(-1))
            gains = link.gains(matrix)
        objective = PrecoderObjective.at(self.stack, link, gains, loading)
        if lent and link.accounting == "radiated":
            objective = objective.holding(matrix, (self.loading < floor) | (snr_cap is not None))
        return objective

    @torch.no_grad()
    def export(self) -> None:
        self.loading = settle_loading(self._gains(True), self.loading, self.method)
        self.stack.set_phases(self.stack.quantize(self.phases))
        watts, feed_gain = self.link.to_watts(self.sim1.matrix(), self.loading)
        self.sim1.power_loading.copy_(watts)
        self.sim1.feed_gain.copy_(feed_gain)
