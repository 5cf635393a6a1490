"""A precoder in progress: a stack's phases and the power loading, for the sum rate of a link."""

import warnings

import torch
from torch import Tensor

from simtorch.errors import InputError, check_choice
from simtorch.link.gains import Gains
from simtorch.link.power import (
    LOADINGS,
    equal_shares,
    fp_auxiliaries,
    priced_loading,
    settle_loading,
    update_loading,
)
from simtorch.link.rate import Link, spectral_efficiency, unit_sum
from simtorch.nn.linearity import uncompiled
from simtorch.nn.sim1 import SIM1
from simtorch.nn.stack import MetasurfaceStack
from simtorch.solvers.objectives.precoding import PrecoderObjective, SharedPrecoderObjective, fp_surrogate
from simtorch.solvers.problems.base import Problem
from simtorch.solvers.stages.newton import (
    Advance,
    ignore_progress,
    in_chunks,
    initial_damping,
    newton_step,
    windows,
)
from simtorch.solvers.tunable import Tunable

# A warm-up raises the mean SNR that it designs for between these values.
_FIRST_SNR, _LAST_SNR = 3.0, 1e4


def split_precoder(model: SIM1 | MetasurfaceStack) -> tuple[MetasurfaceStack, SIM1 | None]:
    """A precoder's stack, and the SIM₁ that holds its power loading, if there is one."""
    model = uncompiled(model)
    return (model.stack, model) if isinstance(model, SIM1) else (model, None)


def check_link(sim1: SIM1, link: Link) -> None:
    """Refuse a link whose channels are not those that ``sim1`` holds a design for."""
    expected = [*sim1.power_loading.shape, sim1.num_ports]
    if list(link.channel.shape) != expected:
        raise InputError(
            f"this SIM1 needs a channel of shape {expected}, got {list(link.channel.shape)}; "
            "SIM1's num_realizations sets the first axis"
        )


class PrecoderProblem(Problem):
    """Choose a stack's phases and the power loading for the sum rate of ``link``.

    Attributes:
        power_loading: The exported ρ in watts, and ``feed_gain`` the gain that goes with it.
    """

    metric, sense = "sum_rate", 1
    polishes_in_place = True
    power_loading: Tensor
    feed_gain: Tensor

    def __init__(
        self, stack: Tunable, link: Link, phases: Tensor, loading: str = "fp", sim1: SIM1 | None = None
    ) -> None:
        check_choice("loading", loading, LOADINGS)
        if not isinstance(link, Link):
            raise InputError(f"expected a Link, got {type(link).__name__}")
        super().__init__(stack, phases)
        self.method, self._sim1, self.link = loading, sim1, link.to(phases).detached()
        self._kind = self._objective_kind()
        self.others["loading"] = unit_sum(torch.ones_like(self.link.channel[..., 0].real))
        # Whether the phases are past the warm-up.
        self.others["warm"] = torch.zeros((), dtype=torch.bool, device="cpu")

    def _objective_kind(self) -> type[PrecoderObjective]:
        link, batch, steps = self.link, list(self.phases.shape[:-1]), self.stack.cascade.steps
        if self._sim1 is not None:
            check_link(self._sim1, link)
            return PrecoderObjective
        *designs, count, users, ports = link.channel.shape
        if (ends := (steps[0].hop.num_inputs, steps[-1].hop.num_outputs)) != (users, ports):
            raise InputError(
                f"a channel of {users} users and {ports} ports needs a stack with {users} inputs and {ports} "
                f"outputs; this one has {ends[0]} and {ends[1]}"
            )
        if batch == designs:
            return SharedPrecoderObjective
        if batch != [*designs, count]:
            raise InputError(
                f"for a channel {list(link.channel.shape)} the layers need batch_shape={tuple(designs)}, or "
                f"{(*designs, count)} for a setting on each subcarrier; they have {tuple(batch)}"
            )
        if count > 1 and not designs and not link.cp_length:
            warnings.warn(
                f"the channel's first axis of {count} is read as subcarriers, which share the power; "
                "if it holds realisations, use Link.narrowband",
                stacklevel=4,
            )
        return PrecoderObjective

    @property
    def loading(self) -> Tensor:
        """The working power loading ``[..., subcarriers, users]``, in proportions."""
        return self.others["loading"]

    @loading.setter
    def loading(self, loading: Tensor) -> None:
        self.others["loading"] = loading.clone()

    def _precoder(self, quantize: bool) -> Tensor:
        return self._kind.precoder(self.stack.matrix(self.phases, quantize=quantize))

    def _gains(self, quantize: bool) -> Gains:
        return self.link.gains(self._precoder(quantize))

    @torch.no_grad()
    def objective(self) -> PrecoderObjective:
        return self._kind.at(self.stack, self.link, self._gains(False), self.loading)

    @torch.no_grad()
    def alternate(self) -> None:
        self.loading = update_loading(self._gains(False), self.loading, self.method)

    def differentiate(self, quantize: bool, progress: float) -> tuple[Tensor, Tensor]:
        gains = self._gains(quantize)
        with torch.no_grad():
            self.loading = update_loading(gains, self.loading, self.method)
            eta, y = fp_auxiliaries(gains, self.loading)
        rate = spectral_efficiency(eta, self.link.cp_length, gains.weights).mean()
        loss = -fp_surrogate(gains, self.loading, eta, y).sum()
        (self.phases.grad,) = torch.autograd.grad(loss, self.phases)
        return loss.detach(), rate

    @torch.no_grad()
    def rates(self, quantize: bool = True) -> Tensor:
        """The sum rate of each design."""
        return self.link.sum_rate(self._precoder(quantize), self.loading)

    def measure(self, quantize: bool = True) -> float:
        return float(self.rates(quantize).mean())

    @torch.no_grad()
    def polish(self, steps: int, advance: Advance = ignore_progress) -> None:
        """Alternate power steps with Gauss–Newton steps. A second call carries on without a warm-up."""
        warmup = 0 if self.others["warm"] else 3 * steps // 4
        damping = initial_damping(self.phases)
        for step in range(steps):
            rise = step / (0.8 * warmup) if warmup else 1
            snr_cap = _FIRST_SNR * (_LAST_SNR / _FIRST_SNR) ** rise**2 if rise < 1 else None
            halvings = max(step - warmup, 0)
            objective = self._eased(snr_cap, 0.5**halvings if halvings <= 4 else 0.0)
            phases = self.phases.detach()
            for part, problems in in_chunks(objective, phases):
                for free in windows(phases[part]):
                    phases[part], damping[part] = newton_step(problems, phases[part], free, damping[part])
            advance(1 / steps)
        self.loading = settle_loading(self._gains(False), self.loading, self.method, steps=2)
        self.others["warm"].fill_(True)

    def _eased(self, snr_cap: float | None, reserve: float) -> PrecoderObjective:
        """Take a power step, and return an objective that steers clear of the rate's poor local optima.

        At a high SNR the quickest gain is to abandon a user who is hard to null, and a stream without power
        gets no gradient with which to earn it back. So the channel is weakened to a mean SNR of ``snr_cap``,
        and every stream keeps at least the part ``reserve`` of an equal share.
        """
        link, matrix = self.link, self.stack.matrix(self.phases, quantize=False)
        gains = link.gains(self._kind.precoder(matrix))
        if self.method == "fp":
            self.loading = priced_loading(gains, self.loading)
        else:
            self.loading = update_loading(gains, self.loading, self.method)
        shares = equal_shares(gains)
        floor = shares * (
            reserve * (self.method != "uniform") * gains.noise(self.loading) / gains.noise(shares)
        )
        loading = torch.maximum(self.loading, floor)
        if snr_cap is not None:
            loading = self.loading if self.method == "uniform" else shares
            snr = gains.signal(loading).mean((-2, -1), keepdim=True) / gains.noise(loading)
            link = link.with_channel(link.channel * (snr_cap / snr).clamp(max=1).sqrt().unsqueeze(-1))
            gains = link.gains(self._kind.precoder(matrix))
        objective = self._kind.at(self.stack, link, gains, loading)
        if reserve and link.accounting == "radiated":
            objective = objective.holding(matrix, (self.loading < floor) | (snr_cap is not None))
        return objective

    @torch.no_grad()
    def settle(self) -> None:
        gains = self._gains(True)
        self.loading = settle_loading(gains, self.loading, self.method)

    @torch.no_grad()
    def export(self) -> None:
        super().export()
        self.power_loading, self.feed_gain = self.link.to_watts(self._precoder(True), self.loading)
        if self._sim1 is not None:
            self._sim1.power_loading.copy_(self.power_loading)
            self._sim1.feed_gain.copy_(self.feed_gain)
