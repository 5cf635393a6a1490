"""What a modulator's operator does to single tones and to a block of symbols."""

import numpy as np
import torch

from simtorch.nn.modulators.ofdm import ideal_operator


def tone_spectra(operator: np.ndarray, cp_length: int, oversampling: int = 1) -> np.ndarray:
    """The share of each tone's energy at each frequency, after the prefix is removed, over all ports.

    Args:
        operator: ``[slots, ports, subcarriers · ports]``.
        cp_length: Samples in the prefix.
        oversampling: Frequencies for each subcarrier.

    Returns:
        ``[subcarriers · oversampling, tones]``. The rows at whole subcarriers sum to one.
    """
    block = operator[cp_length:]
    count, ports, _ = block.shape
    spectra = np.fft.fft(block, count * oversampling, axis=0).reshape(-1, ports, count, ports)
    energy = (np.abs(spectra) ** 2).sum((1, 3))
    return energy / np.maximum(energy[::oversampling].sum(0), np.finfo(float).tiny)


def waveforms(operator: np.ndarray, cp_length: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The ideal and the realised samples ``[slots, ports]`` for one block of random QPSK on every input."""
    slots, ports, inputs = operator.shape
    symbols = np.exp(0.5j * np.pi * (np.random.default_rng(seed).integers(4, size=inputs) + 0.5))
    ideal = ideal_operator(ports, slots - cp_length, cp_length, dtype=torch.complex128).numpy()
    return ideal @ symbols, operator @ symbols
