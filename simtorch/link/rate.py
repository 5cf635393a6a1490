"""From a precoder and a power loading to SINR and sum spectral efficiency."""

import copy
import math
import warnings
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from simtorch.errors import InputError, check_choice, check_count, check_positive
from simtorch.link.gains import Gains, abs2, within_branches
from simtorch.nn.hop import as_tensor
from simtorch.nn.modulators.ofdm import ici_ratio
from simtorch.nn.precision import moved_to, working_dtype
from simtorch.values import storable

ACCOUNTINGS = ("radiated", "injected")

Array = Tensor | ArrayLike


def dbm_to_watts(power_dbm: float) -> float:
    """Convert dBm to watts."""
    return 10 ** (power_dbm / 10 - 3)


def decibels(ratio: Tensor | float) -> float:
    """10·log₁₀ of a power ratio. Double precision resolves nothing below −300 dB, so that is the floor."""
    return 10 * math.log10(max(float(ratio), 1e-30))


@storable
class Link:
    """Everything that a precoder is designed for: channels, modulator, noise and power budget.

    Its methods take a *precoder* ``[..., subcarriers, ports, users]`` and a *power loading*
    ``[..., subcarriers, users]``, and are differentiable in both. Only a loading's proportions matter:
    it is scaled to spend exactly the budget. Arrays serve for tensors, and results have the precoder's
    precision. For channels with no axis of subcarriers, use :meth:`narrowband`.

    Args:
        channel: Complex amplitude gains ``[..., subcarriers, users, ports]``.
        power: Total transmit power, watts.
        noise_power: Watts per subcarrier.
        cp_length: Samples in the prefix, which the rate pays for.
        coupling: The modulator's T from :func:`coupling_matrix`; ``None`` for an ideal one.
        accounting: ``"radiated"`` counts the power that leaves the antennas, and ``"injected"`` the power
            that enters the stack.
        weights: What each user's rate counts for in the sum, ``[..., users]``; ``None`` for ones.
    """

    def __init__(
        self,
        channel: Array,
        power: float,
        noise_power: float,
        cp_length: int = 0,
        *,
        coupling: Array | None = None,
        accounting: str = "radiated",
        weights: Array | None = None,
    ) -> None:
        check_positive("power", power)
        check_positive("noise_power", noise_power)
        check_count("cp_length", cp_length, minimum=0)
        check_choice("accounting", accounting, ACCOUNTINGS)
        self.power, self.noise_power = power, noise_power
        self.cp_length, self.accounting = cp_length, accounting
        self._blocks: Tensor | None = None
        self._leaks: Tensor | None = None
        self._gram: Tensor | None = None
        self._coupling: Tensor | None = None
        self._narrowband = False
        channel = _checked_channel(as_tensor("channel", channel))
        self.num_subcarriers, self.num_users, self.num_ports = channel.shape[-3:]
        self.weights = None if weights is None else _checked_weights(as_tensor("weights", weights), channel)
        if coupling is not None:
            self._set_coupling(as_tensor("coupling", coupling), channel)
        self._set_channel(channel)

    @classmethod
    def narrowband(
        cls,
        channel: Array,
        power: float,
        noise_power: float,
        *,
        accounting: str = "radiated",
        weights: Array | None = None,
    ) -> Self:
        """A link of one subcarrier, from channels ``[..., users, ports]`` that each have the whole power.

        Its methods take precoders, loadings and new channels with or without the axis of that one subcarrier.
        """
        channel = as_tensor("channel", channel)
        if channel.ndim < 2:
            raise InputError(f"expected a channel [..., users, ports], got {list(channel.shape)}")
        link = cls(channel.unsqueeze(-3), power, noise_power, accounting=accounting, weights=weights)
        link._narrowband = True
        return link

    def _set_coupling(self, coupling: Tensor, like: Tensor) -> None:
        expected = [self.num_subcarriers] * 2 + [self.num_ports] * 2
        if list(coupling.shape) != expected:
            raise InputError(f"expected a coupling of shape {expected}, got {list(coupling.shape)}")
        # Leakage no larger than the rounding error of T itself is dropped, which makes the work O(K).
        block_diagonal = ici_ratio(coupling) < (100 * torch.finfo(coupling.dtype).eps) ** 2
        coupling = moved_to(coupling, like)
        self._coupling = coupling
        self._blocks = coupling.diagonal(dim1=0, dim2=1).permute(2, 0, 1)
        self._gram = torch.einsum("kina,kinb->iab", coupling.conj(), coupling)
        if not block_diagonal:
            others = 1 - torch.eye(self.num_subcarriers, dtype=like.dtype, device=like.device)
            self._leaks = coupling * others[..., None, None]

    def _set_channel(self, channel: Tensor) -> None:
        self.channel = channel
        # In units of noise and budget: watts underflow single precision once squared.
        scaled = channel * math.sqrt(self.power / self.noise_power)
        self._own = scaled if self._blocks is None else scaled @ self._blocks
        self._cross = None
        if self._leaks is not None:
            self._cross = (
                torch.einsum("...kun,kinm->...ikum", scaled, self._leaks).flatten(-3, -2).contiguous()
            )

    def with_channel(self, channel: Array) -> Self:
        """The same link over other channels."""
        channel = _checked_channel(self._with_subcarriers(as_tensor("channel", channel), 2))
        if channel.shape[-3:] != self.channel.shape[-3:]:
            raise InputError(
                f"expected a channel ending in {list(self.channel.shape[-3:])}, got {list(channel.shape)}"
            )
        if self.weights is not None:
            _checked_weights(self.weights, channel)
        other = copy.copy(self)
        other._set_channel(moved_to(channel, self.channel))
        return other

    def detached(self) -> Self:
        """The same link with tensors of its own, outside any graph and outside inference mode."""
        other = copy.copy(self)
        vars(other).update(
            {name: value.detach().clone() for name, value in vars(self).items() if isinstance(value, Tensor)}
        )
        return other

    def select(self, part: slice) -> Self:
        """The link over a ``part`` of the channels' first axis."""
        other = copy.copy(self)
        other._set_channel(self.channel[part])
        if self.weights is not None and self.weights.ndim > 1:
            other.weights = self.weights[part]
        return other

    def with_coupling(self, coupling: Tensor | None) -> Self:
        """The same link behind another modulator; ``None`` for an ideal one."""
        arguments = self._arguments()
        arguments["coupling"] = coupling
        return self._from_arguments(**arguments)

    def to(self, like: Tensor | torch.dtype | torch.device | str) -> Self:
        """The same link with the device and precision of a tensor, or on a device, or in a precision."""
        like = like if isinstance(like, Tensor) else self.channel.real.new_empty(0).to(like)
        if not (like.is_floating_point() or like.is_complex()):
            raise InputError(f"a link needs a floating-point or a complex type, got {like.dtype}")
        real = like.new_empty(0, dtype=working_dtype(like.dtype))
        other, field = copy.copy(self), real.to(real.dtype.to_complex())
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(other, name, moved_to(value, field if value.is_complex() else real))
        return other

    def _with_subcarriers(self, values: Tensor, trailing: int) -> Tensor:
        """Give values for a narrowband link their axis of subcarriers, before the ``trailing`` axes."""
        axes, own = values.ndim - trailing, self.channel.ndim - 2
        if self._narrowband and axes >= 0 and (axes in (0, own - 1) or values.shape[-trailing - 1] != 1):
            return values.unsqueeze(-trailing - 1)
        return values

    def _fitted(self, precoder: Array) -> tuple[Self, Tensor]:
        """The link in a precoder's precision, and the precoder as a checked tensor."""
        precoder = self._with_subcarriers(as_tensor("precoder", precoder), 2)
        shape, own = list(precoder.shape), list(self.channel.shape)
        if shape[-2:] != [self.num_ports, self.num_users]:
            raise InputError(
                f"expected a precoder [..., subcarriers, ports, users] ending in "
                f"{[self.num_ports, self.num_users]}, got {shape}"
            )
        remedy = "for one matrix on all subcarriers pass precoder.unsqueeze(-3), or use Link.narrowband"
        if len(shape) > 2 and shape[-3] > 1 and own[-3] not in (1, shape[-3]):
            raise InputError(f"the precoder {shape} does not have the link's {own[-3]} subcarriers; {remedy}")
        if len(own) > 3 and shape[:-2] == own[:-3] and shape[-3] > 1:
            warnings.warn(
                f"the precoder's axis of {shape[-3]} is read as subcarriers; {remedy}", stacklevel=4
            )
        if not precoder.is_complex():
            precoder = precoder.to(working_dtype(precoder.dtype).to_complex())
        alike = (precoder.dtype, precoder.device) == (self.channel.dtype, self.channel.device)
        return self if alike else self.to(precoder), precoder

    def _loaded(self, precoder: Array, power_loading: Array) -> tuple[Gains, Tensor]:
        gains = self.gains(precoder)
        loading = self._with_subcarriers(as_tensor("power_loading", power_loading), 1)
        loading = moved_to(loading, gains.cost)
        # A loading that only broadcasts would be counted once against the budget, and spent many times.
        return gains, loading.expand(torch.broadcast_shapes(loading.shape, gains.desired.shape[-2:]))

    def radiated(self, precoder: Array) -> Tensor:
        """Radiated over injected power of each stream, Σₖ‖T[k,i]·pⱼ[i]‖², ``[..., subcarriers, users]``."""
        link, precoder = self._fitted(precoder)
        if link._gram is None:
            return abs2(precoder).sum(-2)
        return (precoder.conj() * (link._gram @ precoder)).real.sum(-2)

    def gains(self, precoder: Array) -> Gains:
        """The terms of the SINR that do not depend on the power loading."""
        link, precoder = self._fitted(precoder)
        desired, mui = within_branches(link._own @ precoder)
        cost = link.radiated(precoder) if self.accounting == "radiated" else torch.ones_like(desired.real)
        ici = None if link._cross is None else abs2(link._cross @ precoder)
        return Gains(desired, mui, ici, cost.expand(desired.shape), weights=link.stream_weights())

    @property
    def is_ideal(self) -> bool:
        """Whether its modulator is."""
        return self._coupling is None

    def stream_weights(self) -> Tensor | float:
        """The users' weights in a form that broadcasts against a loading."""
        return 1.0 if self.weights is None else self.weights.unsqueeze(-2)

    def sinr(self, precoder: Array, power_loading: Array) -> Tensor:
        """γ_u[k] under multi-user and inter-carrier interference, ``[..., subcarriers, users]``."""
        gains, loading = self._loaded(precoder, power_loading)
        return gains.sinr(loading)

    def user_rates(self, precoder: Array, power_loading: Array) -> Tensor:
        """Each user's Σₖ log₂(1 + γ) / (K + N_CP) in bit/s/Hz, ``[..., users]``, with no weights."""
        return spectral_efficiency(self.sinr(precoder, power_loading).mT.unsqueeze(-1), self.cp_length)

    def sum_rate(self, precoder: Array, power_loading: Array) -> Tensor:
        """Σ weight · log₂(1 + γ) / (K + N_CP) in bit/s/Hz, ``[...]``."""
        gains, loading = self._loaded(precoder, power_loading)
        return spectral_efficiency(gains.sinr(loading), self.cp_length, gains.weights)

    def to_watts(self, precoder: Array, power_loading: Array) -> tuple[Tensor, Tensor]:
        """The ρ in watts that sums to the budget, and the feed gain ``[...]`` that the accounting adds."""
        gains, loading = self._loaded(precoder, power_loading)
        shares = unit_sum(loading)
        spent = gains.spent(shares)[..., 0, 0]
        if self.accounting == "injected":
            spent = torch.ones_like(spent)
        return shares * self.power, 1 / torch.where(spent > 0, spent, 1)

    def blocks(self) -> Tensor:
        """T[k,k], ``[subcarriers, ports, ports]``, of a link that has a coupling."""
        assert self._blocks is not None
        return self._blocks

    def effective_channel(self) -> Tensor:
        """H[k]·T[k,k] in units of noise and budget, ``[..., subcarriers, users, ports]``."""
        return self._own

    def leakage_form(self, weights: Tensor) -> Tensor:
        """The matrix A[i] for which x[i]ᴴ·A[i]·x[i] is the weighted harm done outside subcarrier i's users.

        It sums the ICI that x[i] causes and, under radiated accounting, the budget that it spends, which
        raises everyone's noise.

        Args:
            weights: Price of a unit of disturbance at each user, ``[..., subcarriers, users]``.

        Returns:
            ``[..., subcarriers, ports, ports]``, positive semidefinite.
        """
        gram = self._gram
        if gram is None:
            gram = torch.eye(self.num_ports, dtype=self._own.dtype, device=self._own.device)
        form = weights.sum((-2, -1))[..., None, None, None] * gram * (self.accounting == "radiated")
        if self._cross is not None:
            form = form + self._cross.mH @ (weights.flatten(-2)[..., None, :, None] * self._cross)
        return form

    def _arguments(self) -> dict[str, Any]:
        names = "channel", "power", "noise_power", "cp_length", "accounting", "weights"
        return {name: getattr(self, name) for name in names} | {
            "coupling": self._coupling,
            "narrowband": self._narrowband,
        }

    @classmethod
    def _from_arguments(cls, narrowband: bool, **arguments: Any) -> Self:
        link = cls(**arguments)
        link._narrowband = narrowband
        return link


def _checked_channel(channel: Tensor) -> Tensor:
    if channel.ndim < 3 or not channel.is_complex():
        raise InputError(
            f"expected a complex channel [..., subcarriers, users, ports], got {channel.dtype} "
            f"{list(channel.shape)}" + "; Link.narrowband takes [..., users, ports]" * (channel.ndim == 2)
        )
    if not channel.isfinite().all():
        raise InputError("the channel holds NaN or infinite values")
    return channel


def _checked_weights(weights: Tensor, channel: Tensor) -> Tensor:
    shape = (*channel.shape[:-3], channel.shape[-2])
    if weights.shape not in (shape, shape[-1:]) or weights.is_complex():
        raise InputError(
            f"expected real weights of shape {list(shape)}, one a user; got {list(weights.shape)}"
        )
    if not (weights.isfinite().all() and (weights >= 0).all() and (weights.amax(-1) > 0).all()):
        raise InputError("weights must be finite and at least 0, and not all zero")
    return moved_to(weights, channel.real)


def unit_sum(power_loading: Tensor) -> Tensor:
    """Scale a loading to sum to one; an empty one becomes uniform."""
    total = power_loading.sum((-2, -1), keepdim=True)
    loading = torch.where(total > 0, power_loading, 1)
    return loading / loading.sum((-2, -1), keepdim=True)


def spectral_efficiency(sinr: Tensor, cp_length: int, weights: Tensor | float = 1.0) -> Tensor:
    """Σ weight · log₂(1 + γ) / (K + N_CP) in bit/s/Hz, from ``[..., subcarriers, users]``."""
    return (weights * torch.log1p(sinr)).sum((-2, -1)) / (math.log(2) * (sinr.shape[-2] + cp_length))
