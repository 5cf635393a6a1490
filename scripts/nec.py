"""Check the dipole model against NEC-2, a method-of-moments solver, which must be installed as nec2c.

Usage: python scripts/nec.py [--segments 21]

Each model's dipoles are matched to its own lone dipole. A stack is designed on our model, and scored on both.
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch

import simtorch as st
from simtorch.optics.dipoles import facing_planes

# Lengths are in wavelengths, which are metres at this frequency for NEC's speed of light.
MEGAHERTZ = 299.8
FEEDS, ATOMS, LAYERS, BITS, CHANNELS = st.Grid(2, 1, 0.5), st.Grid(3, 3, 0.5), 3, 6, 16
# The dipoles' length and radius, and the gap.
CASES = [
    (0.25, 1e-4, 0.5),
    (0.25, 0.002, 0.5),
    (0.25, 0.002, 0.1),
    (0.25, 0.002, 0.02),
    (0.47, 1e-4, 0.5),
    (0.47, 0.002, 0.5),
]


def nec_impedance(centres, length, radius, segments):
    """Drive each dipole's middle segment in turn with 1 V, and invert the currents in all of them."""
    middle, tags = segments // 2, range(1, len(centres) + 1)
    cards = ["CE"]
    for tag, (x, y, z) in zip(tags, centres, strict=True):
        tips = f"{x:g} {y:g} {z - length / 2:g} {x:g} {y:g} {z + length / 2:g}"
        cards.append(f"GW {tag} {segments} {tips} {radius:g}")
    # EK is the kernel for thicker wires, and KH keeps the exact one between distant segments.
    cards += ["GE 0", "EK 0", "KH 0 0 0 0 100", f"FR 0 1 0 0 {MEGAHERTZ} 0"]
    cards += [f"EX 0 {tag} {middle + 1} 0 1 0\nXQ" for tag in tags]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join([*cards, "EN\n"]))
        subprocess.run(["nec2c", "-iin", "-oout"], cwd=folder, check=True)
        tables = Path(folder, "out").read_text().split("CURRENTS AND LOCATION")[1:]
    currents = []
    for table in tables:
        rows = [row for row in map(str.split, table.splitlines()) if row and row[0].isdigit()]
        fed = rows[middle : len(centres) * segments : segments]
        currents.append([complex(float(row[-4]), float(row[-3])) for row in fed])
    return np.linalg.inv(np.transpose(currents))


def nec_hop(source, gap, length, radius, segments):
    """NEC's counterpart of ``ScatteringHop.from_dipoles``."""
    alone = nec_impedance([(0, 0, 0)], length, radius, segments).item()
    z = nec_impedance(facing_planes(source, ATOMS, gap).tolist(), length, radius, segments)
    # NEC matches its fields at points, so it is not exactly passive or reciprocal.
    return st.ScatteringHop.from_impedance(
        z - 1j * alone.imag * np.eye(len(z)), alone.real, source=source, target=ATOMS, check=False
    ).float()


def compare(length, radius, gap, segments=21, channels=CHANNELS, noise=1e-3):
    """The relative error of a hop's S, then the mean sum rates of a design."""
    ours = st.dipole_stack(
        FEEDS, ATOMS, LAYERS, gap, 1.0, BITS, batch_shape=(channels,), length=length, radius=radius
    )
    first, other = (nec_hop(source, gap, length, radius, segments) for source in (FEEDS, ATOMS))
    hops = [first] + [other] * (LAYERS - 1)
    theirs = st.MetasurfaceStack(
        *(st.MetasurfaceLayer.after(hop, BITS, batch_shape=(channels,)) for hop in hops)
    )
    generator = torch.Generator().manual_seed(0)
    channel = torch.randn(channels, FEEDS.size, ATOMS.size, dtype=torch.complex64, generator=generator)
    link, solver = st.Link.narrowband(channel, 1.0, noise, accounting="injected"), st.PrecoderSolver(ours)
    promised = solver.solve(link)
    kept = link.sum_rate(theirs.matrix(ours.quantize()), solver.power_loading)
    error = (ours[2].s - other.s).norm() / other.s.norm()
    return error.item(), promised.mean().item(), kept.mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--segments", type=int, default=21, help="of each wire; an odd number")
    segments = parser.parse_args().segments
    if segments < 3 or segments % 2 == 0:
        parser.error("--segments must be odd and at least 3, so that one is in the middle")
    if not shutil.which("nec2c"):
        parser.exit(2, "error: nec2c is not installed; on Debian or Ubuntu run: apt-get install nec2c\n")
    print(
        "| Length | Radius | Gap | Error of S | Ours → NEC, 30 dB | Ours → NEC, 60 dB |\n" + "|---" * 6 + "|"
    )
    for case in CASES:
        error, promised, kept = compare(*case, segments)
        _, promised_high, kept_high = compare(*case, segments, noise=1e-6)
        rates = f"{promised:.1f} → {kept:.1f} | {promised_high:.1f} → {kept_high:.1f}"
        sizes = " | ".join(f"{size:g}λ" for size in case)
        print(f"| {sizes} | {100 * error:.1f} % | {rates} |", flush=True)
