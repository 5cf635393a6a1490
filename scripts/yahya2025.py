"""Rebuild the multiport SIM of Yahya et al. from its geometry, and design it for their channels.

Usage: python scripts/yahya2025.py NPZ_PATH [--steps 1000]

The paper is "T-Parameters Based Modeling for Stacked Intelligent Metasurfaces" (arXiv:2503.09777). NPZ_PATH
holds arrays from Results/res_sR_max_vs_L.mat of github.com/hmjasmi/sim-t-param: the channels to_users
[100, 2, 36] and from_feeds [100, 36, 2]; layers and published_rate; and at six layers the network's impedance
and scattering [24, 24], with the phases [6, 12] and the response [2, 2] of their design for the last channel.
The exit status is 1 if any rate is below the published one.
"""

import argparse
import sys

import numpy as np
import torch

import simtorch as st

ATOMS, ROWS, REFERENCE = 72, 6, 50.0


def impedance(layers):
    """Their two planes of dipoles, at a wavelength of 1. They set each self-impedance to the reference."""
    count = ATOMS // layers
    y, z = np.meshgrid(np.arange(count // ROWS) * 18 / count, np.arange(ROWS) / 2)
    planes = [np.stack([np.full_like(y, x), y, z], -1) for x in (0, 1 / (12 * (layers - 1)))]
    mutual = st.dipole_impedance(np.reshape(planes, (-1, 3)), 1 / 4, 1 / 500, 1.0, wave_impedance=377.0)
    return mutual.fill_diagonal_(REFERENCE)


def build(hop, layers, batch_shape=()):
    """Phase screens with ``hop`` between each pair, in double precision."""
    screens = [
        st.PhaseScreen(st.Grid(hop.num_inputs, 1, 1.0), batch_shape=batch_shape) for _ in range(layers)
    ]
    return st.MetasurfaceStack(*[part for screen in screens for part in (hop, screen)][1:]).double()


def response(data, matrix, channels=slice(None)):
    """From their two feeds, through the stack's ``matrix``, to their two users."""
    count = matrix.shape[-1]
    to_users, from_feeds = data["to_users"][channels, :, :count], data["from_feeds"][channels, :count]
    return torch.tensor(to_users).to(matrix) @ matrix @ torch.tensor(from_feeds).to(matrix)


def sum_rate(received):
    """Two streams of unit power, with unit noise."""
    power = received.real**2 + received.imag**2
    wanted, leaked = (each.diagonal(dim1=-2, dim2=-1) for each in (power, power.flip(-1)))
    return torch.log2(1 + wanted / (1 + leaked)).sum(-1)


def design(data, layers, steps):
    """The sum rate of our design for each channel."""
    stack = build(st.ScatteringHop.from_impedance(impedance(layers)), layers, (len(data["to_users"]),))
    recipe = st.Recipe(steps=steps, learning_rate=1.0, newton_steps=0, rounding=None, annealing=0, sweeps=0)
    st.optimize(stack.float(), lambda matrix: -sum_rate(response(data, matrix)), recipe=recipe)
    return sum_rate(response(data, stack.double().matrix().detach()))


def errors(data):
    """How far our impedances, S-matrix and response are from theirs, relative to the largest entry."""
    stack = build(st.ScatteringHop(data["scattering"]), 6)
    ours = {
        "impedance": impedance(6),
        "scattering": st.ScatteringHop.from_impedance(data["impedance"], REFERENCE).s,
        "response": response(data, stack.matrix(torch.tensor(data["phases"]).flatten()), -1),
    }
    return {
        name: abs(ours[name].detach().numpy() - data[name]).max() / abs(data[name]).max() for name in ours
    }


def compare(data, steps):
    for name, error in errors(data).items():
        print(f"{name}: relative error {error:.0e}")
    wins = []
    for layers, published in zip(data["layers"].tolist(), data["published_rate"], strict=True):
        rate = design(data, layers, steps).mean().item()
        print(f"{layers} layers: {rate:.2f} bit/s/Hz, published {published:.2f}", flush=True)
        wins.append(rate >= published)
    return all(wins)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", metavar="NPZ_PATH", help="their data")
    parser.add_argument("--steps", type=int, default=1000, help="Adam steps")
    arguments = parser.parse_args()
    try:
        sys.exit(0 if compare(dict(np.load(arguments.path)), arguments.steps) else 1)
    except (OSError, st.InputError) as error:
        parser.exit(2, f"error: {error}\n")
