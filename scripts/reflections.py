"""Against the gap: what designs that ignore reflections keep on a stack of coupled dipoles.

Usage: python scripts/reflections.py [--out docs/figures/reflections.png] [--channels 32]
"""

import argparse
from pathlib import Path

import torch

import simtorch as st
from simtorch.files.atomic import write_files
from simtorch.plots.style import add_legend, draw_curve, figure_bytes, new_figure, series_style

# Lengths are in wavelengths. Echoes resonate every half wavelength, so the gaps are close enough to show it.
GAPS = [0.1, *(step / 8 for step in range(2, 17))]
FEEDS, ATOMS, LAYERS = st.Grid(4, 1, 0.5), st.Grid(6, 6, 0.5), 3
NOISE = 1e-3


def rates(gap, channels):
    """Each channel's sum rate, by the model that made the design and the one that scores it."""
    generator, batch = torch.Generator().manual_seed(0), (channels,)
    channel = torch.randn(channels, FEEDS.size, ATOMS.size, dtype=torch.complex64, generator=generator)
    link = st.Link.narrowband(channel, 1.0, NOISE, accounting="injected")
    exact = st.dipole_stack(FEEDS, ATOMS, LAYERS, gap, 1.0, batch_shape=batch)
    one_way = [st.LinearHop(hop.matrix()) for hop in list(exact)[::2]]
    kernels = [
        st.Diffraction(source, ATOMS, gap, 1.0, convention="engineering")
        for source in [FEEDS] + [ATOMS] * (LAYERS - 1)
    ]

    def design(hops):
        stack = st.MetasurfaceStack(*(st.MetasurfaceLayer.after(hop, batch_shape=batch) for hop in hops))
        solver = st.PrecoderSolver(stack)
        promised = solver.solve(link)
        return promised, link.sum_rate(exact.matrix(stack.quantize()), solver.power_loading).detach()

    promised, kept = design(one_way)
    return {
        "Designed on the exact network": st.PrecoderSolver(exact).solve(link),
        "Designed without reflections": kept,
        "Designed without reflections: as promised": promised,
        "Designed on the diffraction kernel": design(kernels)[1],
    }


def draw(results):
    figure, (axes,) = new_figure(height=3.4)
    for index, label in enumerate(results[0]):
        style = series_style(1, linestyle="--", marker="") if "promised" in label else series_style(index)
        draw_curve(axes, GAPS, [each[label].numpy() for each in results], label, **style)
    axes.set(xlabel="Gap (wavelengths)", ylabel="Sum rate (bit/s/Hz)", xlim=(0, None), ylim=(0, None))
    add_legend(figure, columns=2)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("reflections.png"))
    parser.add_argument("--channels", type=int, default=32)
    arguments = parser.parse_args()
    results = []
    for gap in GAPS:
        results.append(rates(gap, arguments.channels))
        means = "; ".join(f"{label}: {values.mean():.1f}" for label, values in results[-1].items())
        print(f"{gap:.3f} λ. {means}", flush=True)
    write_files({arguments.out: figure_bytes(draw(results))})
