"""OFDM in the time domain: the channel's convolution and the receiver."""

import torch
from torch import Tensor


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
