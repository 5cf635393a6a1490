"""Exact propagation by FFT. Between planes of equal pitch a hop is a two-dimensional convolution."""

import torch
from torch import Tensor

from simtorch.optics.geometry import Geometry
from simtorch.optics.grid import Grid

# Fields are transformed a few at a time, so that their padded planes stay in the cache.
_CACHED_ENTRIES = 2**18


def kernel_spectrum(hop: Geometry) -> Tensor:
    """DFT of the kernel over every atom-to-atom distance, padded so that nothing wraps around.

    Returns:
        ``[padded rows, padded columns]``, in double precision on the CPU.
    """
    dx = _lags(hop.source.nx, hop.target.nx) * hop.source.pitch
    dy = _lags(hop.source.ny, hop.target.ny) * hop.source.pitch
    return torch.fft.fft2(hop.sample(dx, dy[:, None]))


def convolve(field: Tensor, spectrum: Tensor, source: Grid, target: Grid) -> Tensor:
    """Propagate ``[..., source.size]`` to ``[..., target.size]``."""
    planes = field.reshape(-1, source.ny, source.nx)
    reached = [
        torch.fft.ifft2(torch.fft.fft2(part, s=spectrum.shape) * spectrum)[:, : target.ny, : target.nx]
        for part in planes.split(max(1, _CACHED_ENTRIES // spectrum.numel()))
    ]
    return torch.cat(reached).view(*field.shape[:-1], target.size)


def transposed_spectrum(spectrum: Tensor) -> Tensor:
    """The spectrum with which :func:`convolve` applies the transposed matrix, from target to source."""
    return spectrum.flip(-2, -1).roll((1, 1), (-2, -1))


def _lags(num_source: int, num_target: int) -> Tensor:
    """Target-minus-source distances along one axis, in pitches and in circular order."""
    from scipy.fft import next_fast_len

    length = next_fast_len(num_source + num_target - 1, real=True)
    index = torch.arange(length, dtype=torch.float64, device="cpu")
    return torch.where(index < num_target, index, index - length) - (num_target - num_source) / 2
