"""OFDM in the time domain: the ideal operator, the channel's convolution and the receiver."""

import math

import torch
from torch import Tensor

from simtorch.nn.modulators.sim2 import add_prefix


def ideal_operator(
    num_ports: int,
    num_subcarriers: int,
    cp_length: int = 0,
    *,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
) -> Tensor:
    """The IDFT-and-prefix operator F_CP ⊗ I, as ``[slots, ports, subcarriers · ports]``."""
    index = torch.arange(num_subcarriers, device=device)
    angles = (torch.outer(index, index) % num_subcarriers).to(dtype.to_real()) * (math.tau / num_subcarriers)
    idft = add_prefix(torch.exp(1j * angles) / math.sqrt(num_subcarriers), cp_length, dim=0)
    return torch.kron(idft, torch.eye(num_ports, dtype=dtype, device=device)).unflatten(0, (-1, num_ports))


def apply_taps(waveform: Tensor, taps: Tensor) -> Tensor:
    """Send consecutive blocks through a tapped channel: y[t] = Σ_τ H_τ · x[t − τ], from silence.

    Args:
        waveform: ``[..., blocks, slots, ports]``. Each block's tail spills into the next.
        taps: ``[..., taps, users, ports]``.

    Returns:
        The noiseless received samples ``[..., blocks, slots, users]``.
    """
    samples = waveform.flatten(-3, -2)
    length, num_taps = samples.shape[-2], taps.shape[-3]
    padded = torch.nn.functional.pad(samples, (0, 0, num_taps - 1, 0))
    received = samples @ taps[..., 0, :, :].mT
    for delay in range(1, num_taps):
        received = received + padded.narrow(-2, num_taps - 1 - delay, length) @ taps[..., delay, :, :].mT
    return received.unflatten(-2, waveform.shape[-3:-1])


def demodulate(samples: Tensor, cp_length: int) -> Tensor:
    """Drop the prefix and take the unitary DFT: ``[..., slots, users] -> [..., subcarriers, users]``."""
    return torch.fft.fft(samples[..., cp_length:, :], dim=-2, norm="ortho")


def coupling_matrix(operator: Tensor, cp_length: int) -> Tensor:
    """The coupling T that a modulator leaves after the receiver's prefix removal and DFT.

    Args:
        operator: ``[..., slots, ports, subcarriers · ports]``, with β included.
        cp_length: Samples in the prefix.

    Returns:
        The blocks T[k, i] from subcarrier i to subcarrier k, ``[..., k, i, ports, ports]``.
    """
    num_ports = operator.shape[-2]
    spectrum = demodulate(operator.flatten(-2), cp_length)
    return spectrum.unflatten(-1, (num_ports, -1, num_ports)).transpose(-3, -2)


def ici_ratio(coupling: Tensor) -> Tensor:
    """Energy in the off-diagonal blocks of ``[..., k, i, ports, ports]`` over that in the diagonal ones."""
    energy = coupling.abs().square().sum((-2, -1))
    diagonal = torch.eye(energy.shape[-1], dtype=torch.bool, device=energy.device)
    return energy.masked_fill(diagonal, 0).sum((-2, -1)) / energy.diagonal(dim1=-2, dim2=-1).sum(-1)
