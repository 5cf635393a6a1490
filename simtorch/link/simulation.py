"""SINR from the waveform itself, for hardware that breaks the frequency-domain model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from simtorch.channels import timing
from simtorch.errors import InputError, check_positive
from simtorch.link.ofdm import apply_taps, demodulate
from simtorch.link.rate import abs2, spectral_efficiency
from simtorch.nn.hop import as_tensor
from simtorch.nn.phases import Phases
from simtorch.nn.transmitter import Transmitter


@dataclass(frozen=True)
class Simulation:
    """The score of a transmitter.

    Attributes:
        sinr: Under multi-user, inter-carrier and inter-block interference, ``[..., subcarriers, users]``.
        sum_rate: Bit/s/Hz, ``[...]``.
        radiated_power: Watts, over the slots after the prefix and before any rescaling, ``[...]``.
    """

    sinr: Tensor
    sum_rate: Tensor
    radiated_power: Tensor


def simulate(
    transmitter: Transmitter,
    channel: Tensor,
    noise_power: float,
    *,
    power: float | None = None,
    phases: Phases | None = None,
    power_loading: Tensor | None = None,
    synchronize: bool = True,
) -> Simulation:
    """Score a transmitter through tap convolution, prefix removal and the DFT. Exact and differentiable.

    The link is linear, so one unit symbol for each stream, followed into the next block, gives every term
    of the SINR for independent unit-power symbols. Each user knows the gain of its own stream.

    Args:
        transmitter: With its power loading in watts, and any :class:`Device` attached.
        channel: ``[..., subcarriers, users, ports]``. Its IDFT gives the taps, at delays 0 to K − 1.
        noise_power: Watts per subcarrier.
        power: Rescale the feed to radiate so many watts. ``None`` leaves it as it is set.
        phases: Replace SIM₁'s own, like ``power_loading``.
        synchronize: Time each user's receiver to its own channel, which takes out the time of flight.
            Otherwise every receiver starts its block at delay 0.
    """
    channel = as_tensor("channel", channel)
    check_positive("noise_power", noise_power)
    if power is not None:
        check_positive("power", power)
    sim1, cp_length = transmitter.sim1, transmitter.sim2.cp_length
    streams = (sim1.num_subcarriers, sim1.num_users)
    if channel.shape[-3:] != (*streams, sim1.num_ports):
        raise InputError(
            f"expected a channel ending in {[*streams, sim1.num_ports]}, got {list(channel.shape)}"
        )
    settings = sim1.stack.phases() if phases is None else sim1.stack._packed(phases)
    loading = sim1.power_loading if power_loading is None else power_loading
    batch_axes = max(channel.ndim - 3, settings.ndim - 2, loading.ndim - 2, sim1.feed_gain.ndim)
    identity = torch.eye(streams[0] * streams[1], dtype=settings.dtype, device=settings.device)
    waveform = transmitter(identity.view(-1, *[1] * batch_axes, *streams), phases, power_loading)
    radiated = abs2(waveform[..., cp_length:, :]).sum((0, -2, -1))

    # K taps reach no further than the next block. Noise is the unit, because watts underflow once squared.
    blocks = torch.stack([waveform, torch.zeros_like(waveform)], -3)
    channel = timing.synchronize(channel, cp_length) if synchronize else channel
    taps = torch.fft.ifft(channel / noise_power**0.5, dim=-3).to(waveform)
    own, spilled = abs2(demodulate(apply_taps(blocks, taps), cp_length)).unbind(-3)
    wanted = identity.view(-1, *[1] * batch_axes, *streams)
    signal, interference = (own * wanted).sum(0), (own * (1 - wanted) + spilled).sum(0)
    noise = 1 if power is None else torch.where(radiated > 0, radiated / power, 1)[..., None, None]
    sinr = signal / (interference + noise)
    return Simulation(sinr, spectral_efficiency(sinr, cp_length), radiated.expand(sinr.shape[:-2]))
