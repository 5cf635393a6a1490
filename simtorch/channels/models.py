"""Taps, paths and frequency responses; the paper's Rayleigh channel; and the receiver's noise."""

import math

import numpy as np
import torch
from torch import Tensor

from simtorch.errors import InputError, check_count, check_memory, check_positive
from simtorch.optics.grid import SPEED_OF_LIGHT


def noise_power(
    bandwidth: float, num_subcarriers: int, *, noise_figure_db: float = 7.0, density_dbm_hz: float = -174.0
) -> float:
    """Noise on one subcarrier in watts, σ² = N₀ · NF · B / K, for a ``bandwidth`` B in hertz."""
    check_positive("bandwidth", bandwidth)
    check_count("num_subcarriers", num_subcarriers)
    return 10 ** ((density_dbm_hz - 30 + noise_figure_db) / 10) * bandwidth / num_subcarriers


def frequency_response(taps: Tensor, num_subcarriers: int) -> Tensor:
    """Channel of each subcarrier: H[k] = Σ_d taps[d] · exp(−j2πkd/K).

    Args:
        taps: Gains at delays of 0, 1, … samples, ``[..., tap, user, port]``. There may be more than K.
        num_subcarriers: K.

    Returns:
        ``[..., subcarrier, user, port]``, in DFT order.
    """
    check_count("num_subcarriers", num_subcarriers)
    if taps.ndim < 3:
        raise InputError(f"taps must be [..., tap, user, port], got shape {list(taps.shape)}")
    # Taps K samples apart turn by the same phase, so they add; the FFT alone would drop the late ones.
    padded = torch.nn.functional.pad(taps, (0, 0, 0, 0, 0, -taps.shape[-3] % num_subcarriers))
    return torch.fft.fft(padded.unflatten(-3, (-1, num_subcarriers)).sum(-4), dim=-3).contiguous()


def path_response(gains: Tensor, delays: Tensor, num_subcarriers: int) -> Tensor:
    """Channel of each subcarrier: H[k] = Σ_p gains[p] · exp(−j2π f_k · delays[p]).

    The frequency f_k is k/K cycles a sample in the lower half of the subcarriers and k/K − 1 in the upper,
    which lies below the carrier. The difference matters for a delay between two samples.

    Args:
        gains: Baseband gains, ``[..., path, user, port]``.
        delays: In samples (seconds × bandwidth); broadcasts against ``gains``.
        num_subcarriers: K.

    Returns:
        ``[..., subcarrier, user, port]``, in DFT order.
    """
    check_count("num_subcarriers", num_subcarriers)
    frequencies = torch.fft.fftfreq(num_subcarriers, dtype=delays.dtype, device=delays.device)
    # One subcarrier at a time: all at once would take paths × subcarriers of memory.
    return torch.stack([(gains * torch.exp(-2j * math.pi * f * delays)).sum(-3) for f in frequencies], -3)


def path_taps(gains: Tensor, delays: Tensor, num_taps: int) -> Tensor:
    """Paths as a band-limited receiver samples them: taps[d] = Σ_p gains[p] · sinc(d − delays[p]).

    A delay between two samples spreads both ways. Add a sample or two to the delays to keep the early side.

    Args:
        gains: Baseband gains, ``[..., path, user, port]``.
        delays: In samples (seconds × bandwidth); broadcasts against ``gains``.
        num_taps: Taps to keep, from delay 0.

    Returns:
        ``[..., tap, user, port]``.
    """
    check_count("num_taps", num_taps)
    return torch.stack([(gains * torch.sinc(tap - delays)).sum(-3) for tap in range(num_taps)], -3)


def free_space_gain(distance: np.ndarray, carrier_frequency: float, antenna_gain_db: float) -> np.ndarray:
    """Friis's amplitude gain √G · λ / 4πd at distances in metres."""
    return 10 ** (antenna_gain_db / 20) * SPEED_OF_LIGHT / (4 * math.pi * carrier_frequency * distance)


def check_drop(carrier_frequency: float, distance: tuple[float, float], seed: int) -> None:
    """Refuse arguments with which no users can be placed."""
    check_count("seed", seed, minimum=0)
    check_positive("carrier_frequency", carrier_frequency)
    nearest, farthest = distance
    if not 0 < nearest <= farthest < math.inf:
        raise InputError(f"distance must be (nearest, farthest) in metres, both above 0, got {distance!r}")


def rayleigh_taps(
    num_realizations: int,
    num_users: int,
    num_ports: int,
    *,
    num_taps: int = 4,
    carrier_frequency: float = 28e9,
    distance: tuple[float, float] = (60.0, 120.0),
    antenna_gain_db: float = 5.0,
    seed: int = 0,
) -> Tensor:
    """Independent Rayleigh taps with free-space path loss: each is CN(0, G · (λ / 4πd)² / D).

    A realisation depends on the seed and its own index only, so drawing more keeps the first ones.

    Args:
        num_realizations: Independent draws of the users' distances and fading.
        num_users: Single-antenna users, U.
        num_ports: Transmit ports, N.
        num_taps: Taps of equal mean power, D.
        carrier_frequency: Hertz; sets λ.
        distance: Each user's distance d is uniform between these two, in metres.
        antenna_gain_db: G, the base station's and the user's antenna gains together, in dBi.
        seed: Seeds a private generator.

    Returns:
        Linear amplitude gains ``[realization, tap, user, port]``, complex128.
    """
    shape = (1, num_realizations, num_taps, num_users, num_ports)
    return _independent_taps(shape, carrier_frequency, distance, antenna_gain_db, seed)[0]


def rayleigh_channel(
    num_realizations: int,
    num_subcarriers: int,
    num_users: int,
    num_ports: int,
    *,
    num_taps: int = 4,
    carrier_frequency: float = 28e9,
    distance: tuple[float, float] = (60.0, 120.0),
    antenna_gain_db: float = 5.0,
    seed: int = 0,
) -> Tensor:
    """The frequency response of :func:`rayleigh_taps`, ``[realization, subcarrier, user, port]``."""
    shape = (1, num_realizations, num_taps, num_users, num_ports)
    taps = _independent_taps(shape, carrier_frequency, distance, antenna_gain_db, seed)
    return frequency_response(taps[0], num_subcarriers)


def correlated_channel(
    num_blocks: int,
    num_realizations: int,
    num_subcarriers: int,
    num_users: int,
    num_ports: int,
    *,
    correlation: float,
    num_taps: int = 4,
    carrier_frequency: float = 28e9,
    distance: tuple[float, float] = (60.0, 120.0),
    antenna_gain_db: float = 5.0,
    seed: int = 0,
) -> Tensor:
    """Rayleigh fading that drifts between coherence blocks: h[b] = c · h[b−1] + √(1 − c²) · w[b].

    It is correlated in time, not across ports; :func:`spatial_fading` is correlated in space.

    The innovation w is distributed like h, and the users keep their distances. Block 0 is
    :func:`rayleigh_channel` with the same arguments.

    Args:
        num_blocks: Coherence blocks.
        correlation: c, from 0 (independent blocks) to 1 (a frozen channel).

    Returns:
        ``[block, realization, subcarrier, user, port]``, complex128.
    """
    if not 0 <= correlation <= 1:
        raise InputError(f"correlation must be from 0 to 1, got {correlation!r}")
    shape = (num_blocks, num_realizations, num_taps, num_users, num_ports)
    taps = _independent_taps(shape, carrier_frequency, distance, antenna_gain_db, seed)
    for block in range(1, num_blocks):
        taps[block] = correlation * taps[block - 1] + math.sqrt(1 - correlation**2) * taps[block]
    return frequency_response(taps, num_subcarriers)


def _independent_taps(
    shape: tuple[int, ...], carrier_frequency: float, distance: tuple[float, float], gain_db: float, seed: int
) -> Tensor:
    """Taps ``[block, realization, tap, user, port]``; the blocks of a realisation share its distances."""
    names = ("num_blocks", "num_realizations", "num_taps", "num_users", "num_ports")
    for name, size in zip(names, shape, strict=True):
        check_count(name, size)
    check_drop(carrier_frequency, distance, seed)
    check_memory("the channel", 16 * math.prod(shape), "lower num_realizations")

    num_blocks, num_realizations, num_taps, num_users, num_ports = shape
    taps = np.empty(shape, np.complex128)
    for realization in range(num_realizations):
        rng = np.random.default_rng([seed, realization])
        amplitude = free_space_gain(rng.uniform(*distance, (num_users, 1)), carrier_frequency, gain_db)
        fading = rng.standard_normal((num_blocks, num_taps, num_users, 2 * num_ports)).view(np.complex128)
        taps[:, realization] = amplitude * fading / math.sqrt(2 * num_taps)
    return torch.from_numpy(taps)
