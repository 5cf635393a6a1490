"""The timing of each user's receiver, which takes the time of flight out of its channel."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import betaincinv
from torch import Tensor

_SILENT = 1e-8  # of a user's energy; above the rounding of single precision
_FAINT = 1e-5
_EXACT = 1e-12
_FALSE_ALARM = 1e-6
_ON_TIME = 0.25  # samples; paths that are too dense to resolve blur the first by less
_SPILL = 0.15  # about the share of a path between samples that falls before its first tap
_MAX_PATHS = 64


def synchronize(channel: Tensor, cp_length: int) -> Tensor:
    """The channel as each user sees it once its receiver has locked on to its first path.

    A user's response is multiplied by exp(j2πfτ), with one delay τ for all ports, which leaves the SINR
    formula as it was. A response gives delays only modulo K samples, so the first path is the one that ends
    the longest silence. Where no paths can be resolved, τ brings most energy inside the prefix; where no
    delay stands out either, it is 0.

    Args:
        channel: ``[..., subcarriers, users, ports]``. Gradients pass through it, and not through τ.
        cp_length: Samples in the prefix.
    """
    return channel * timing_ramps(channel, cp_length)


def from_first_tap(taps: Tensor) -> Tensor:
    """Taps ``[..., taps, users, ports]`` without the silence before each user's first."""
    energy, count = taps.abs().square().sum(-1, keepdim=True), taps.shape[-3]
    first = (energy > _SILENT * energy.sum(-3, keepdim=True)).byte().argmax(-3, keepdim=True)
    index = torch.arange(count, device=taps.device).view(-1, 1, 1) + first
    return taps.take_along_dim(index % count, -3) * (index < count)


def timing_ramps(channel: Tensor, cp_length: int) -> Tensor:
    """The factors exp(j2πfτ) of :func:`synchronize`, ``[..., subcarriers, users, 1]``."""
    return _Ramps.apply(channel.detach(), cp_length)


class _Ramps(torch.autograd.Function):
    """A Function, so that it may use NumPy under the transforms of ``torch.func``."""

    @staticmethod
    def forward(channel: Tensor, cp_length: int) -> Tensor:
        responses = channel.movedim(-3, -1).cpu().to(torch.complex128).numpy(force=True)
        ramps = np.ones((*responses.shape[:-2], responses.shape[-1]), complex)
        for user in np.ndindex(responses.shape[:-2]):
            if responses.shape[-1] > 1 and 0 < (peak := np.abs(responses[user]).max()) < math.inf:
                ramps[user] = _ramp(responses[user] / peak, cp_length)
        dtype = torch.promote_types(channel.dtype, torch.complex64)
        return torch.from_numpy(ramps).to(dtype).to(channel.device).mT.unsqueeze(-1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, channel: Tensor, cp_length: int) -> tuple[Tensor, int]:
        return _Ramps.apply(channel.movedim(in_dims[0], 0), cp_length), 0


def _ramp(response: np.ndarray, cp_length: int) -> np.ndarray:
    """exp(j2πfτ) for one user's response ``[ports, subcarriers]``."""
    count = response.shape[-1]
    # Subcarriers lie around the carrier or, from QuaDRiGa and DeepMIMO, rise from it.
    grids = [np.fft.fftfreq(count), np.arange(count) / count]
    if (delay := _first_tap(_profile(response), cp_length)) is not None:
        return np.exp(2j * np.pi * grids[0] * delay)
    window = min(cp_length + 1, count - 1)

    def late(ramp: np.ndarray) -> float:
        return _profile(response * ramp)[window:].sum()

    fullest = min((_fullest_prefix(response, grid, window) for grid in grids), key=late)
    fits = []
    for grid in grids:
        delays, misfit = _paths(response[:, np.argsort(grid)])
        if misfit < _FAINT:
            ramp = np.exp(2j * np.pi * grid * _first(delays, count, cp_length))
            fits.append((max(misfit, _EXACT), late(ramp), ramp))
    # A fit to paths that are too many to resolve may invent one far from the rest.
    if fits and (best := min(fits, key=lambda fit: fit[:2]))[1] < late(fullest) + 2 * _SPILL:
        return best[2]
    # Among K independent taps of equal power, the share outside a window has a beta distribution.
    chance = betaincinv((count - window) * len(response), window * len(response), _FALSE_ALARM)
    untimed = np.ones(count)
    return fullest if late(fullest) < min(chance, late(untimed) - _SPILL) else untimed


def _profile(response: np.ndarray) -> np.ndarray:
    """Each tap's share of the energy."""
    energy = (np.abs(np.fft.ifft(response)) ** 2).sum(0)
    return energy / energy.sum()


def _first(delays: np.ndarray, count: int, cp_length: int) -> float:
    """The delay that ends the longest silence, or 0 for a channel that is timed already."""
    delays = np.sort((delays + _ON_TIME) % count - _ON_TIME)
    silences = np.diff(delays, prepend=delays[-1] - count)
    longest = int(silences.round(6).argmax())
    # An echo is not taken for the first path, unless the channel then fits the prefix.
    stays = longest == 0 or (count - silences[longest] > cp_length + _ON_TIME and silences[0] > 1 + _ON_TIME)
    return 0.0 if stays and delays[0] < _ON_TIME else float(delays[longest])


def _first_tap(profile: np.ndarray, cp_length: int) -> float | None:
    """The first tap, if the paths lie on the samples and leave some of them silent."""
    heard = np.flatnonzero(profile >= _SILENT)
    if len(heard) == len(profile):
        return None
    first = int(_first(heard, len(profile), cp_length))
    # The slopes of a path between samples also fade into silence, but not abruptly.
    return first if profile[first] > 100 * _SILENT and profile[first - 1] < _SILENT else None


def _paths(response: np.ndarray) -> tuple[np.ndarray, float]:
    """The delays in samples, by a matrix pencil, and the share of the energy that they leave unexplained.

    The subcarriers rise in frequency, so each path is a geometric series along them.
    """
    count = response.shape[-1]
    order = min(math.ceil(2 * count / 3), count - 1, _MAX_PATHS)
    runs = np.lib.stride_tricks.sliding_window_view(response, order + 1, -1).reshape(-1, order + 1)
    ratios = np.linalg.eigvals(np.linalg.lstsq(runs[:, :-1], runs[:, 1:], rcond=1e-6)[0])
    # A path neither grows nor fades along the band.
    angles = np.angle(ratios[np.abs(np.abs(ratios) - 1) < 0.25])
    series = np.exp(1j * np.outer(np.arange(count), angles))
    gains = np.linalg.lstsq(series, response.T)[0]
    energy = np.linalg.norm(response) ** 2
    shares = count * (np.abs(gains) ** 2).sum(1) / energy
    return -angles[shares > _FAINT] * count / math.tau, np.linalg.norm(
        series @ gains - response.T
    ) ** 2 / energy


def _fullest_prefix(response: np.ndarray, grid: np.ndarray, window: int) -> np.ndarray:
    """The ramp that brings most energy into the first ``window`` taps, to an eighth of a sample."""
    inside = []
    for fraction in np.arange(8) / 8:
        profile = _profile(response * np.exp(2j * np.pi * grid * fraction))
        inside.append(np.convolve(np.r_[profile, profile[: window - 1]], np.ones(window), "valid"))
    return np.exp(2j * np.pi * grid * np.argmax(np.transpose(inside)) / 8)
