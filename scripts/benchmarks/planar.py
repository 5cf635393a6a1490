"""The general solvers on the standard planar SIM, against plain Adam at the best of three learning rates."""

import math

import torch

import simtorch as st
from benchmarks.measure import Rows, timed
from benchmarks.standard import ATOMS, WAVELENGTH, plain_adam, planar_link, planar_stack

CHANNELS, RATES = 32, (0.03, 0.1, 0.3)


def continuous() -> Rows:
    """Seven layers with the power counted where it enters. Adam trains the power shares too."""
    stack, link, results = (
        planar_stack(7, CHANNELS),
        planar_link(CHANNELS, "injected", seed=1).to(torch.float32),
        [],
    )
    for rate in RATES:
        levels = torch.zeros(CHANNELS, 4, requires_grad=True)
        seconds, losses = timed(
            plain_adam, stack, lambda m, x=levels: -link.sum_rate(m, x.softmax(-1)), rate, [levels]
        )
        ours, rates = timed(st.PrecoderSolver(stack).solve, link)
        results.append((-float(losses.mean()), seconds / ours))
    ratios = sorted(ratio for _, ratio in results)
    yield (
        "Planar, L = 7: PrecoderSolver against Adam, bit/s/Hz",
        f"{rates.mean():.1f} against {max(results)[0]:.1f}",
    )
    yield "Planar, L = 7: its time over Adam's", f"1/{ratios[1]:.0f} ({ours:.1f} s)"


def two_bits() -> Rows:
    """Four layers at two bits, with the radiated power counted."""
    count = CHANNELS // 2
    stack, link = planar_stack(4, count, bits=2), planar_link(count, "radiated", seed=1).to(torch.float32)
    for loading in ("fp", "uniform"):
        seconds, rates = timed(st.PrecoderSolver(stack, loading=loading).solve, link)
        yield f"Planar, 2 bits: PrecoderSolver, loading={loading}", f"{rates.mean():.1f} ({seconds:.0f} s)"
    losses = {
        "sum rate": lambda matrix: -link.sum_rate(matrix, torch.ones(4)),
        "worst user": st.MaxMinRate(link),
    }
    for name, loss in losses.items():
        adam = max(-float(plain_adam(stack, loss, rate).mean()) for rate in RATES)
        seconds, ours = timed(st.optimize, stack, loss)
        yield (
            f"Planar, 2 bits, equal power: {name}, optimize against Adam",
            f"{-ours.mean():.2f} against {adam:.2f} ({seconds:.0f} s)",
        )


def operator_fit() -> Rows:
    """Twelve fits of the 4-point DFT by three layers of 6×6 and one of 2×2."""
    ports, atoms, target = st.Grid(2, 2, ATOMS.pitch), st.Grid(6, 6, ATOMS.pitch), torch.fft.fft(torch.eye(4))

    def nmse(matrix: torch.Tensor) -> torch.Tensor:
        gain = (matrix.conj() * target).sum((-2, -1)) / matrix.abs().square().sum((-2, -1))
        return (gain[..., None, None] * matrix - target).abs().square().mean((-2, -1))

    for bits in (2, 4, 6):
        planes = [(ports, atoms), (atoms, atoms), (atoms, atoms), (atoms, ports)]
        stack = st.MetasurfaceStack(
            *(st.MetasurfaceLayer(*pair, WAVELENGTH, WAVELENGTH, bits, batch_shape=(12,)) for pair in planes)
        )
        general = 10 * math.log10(st.optimize(stack, nmse).mean())
        yield (
            f"DFT at {bits} bits: optimize against fit_operator, dB",
            f"{general:.1f} against {st.fit_operator(stack, target).nmse_db:.1f}",
        )


def general_solvers() -> Rows:
    """All of the above."""
    for section in (continuous, two_bits, operator_fit):
        yield from section()
