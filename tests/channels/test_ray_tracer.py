"""Arrays from the real Sionna RT, which is no dependency: `pip install sionna-rt` turns these tests on."""

import re
from pathlib import Path

import numpy as np
import pytest
from torch.testing import assert_close

from simtorch import compute_metrics, design_transmitter, load_channel, simulate

rt = pytest.importorskip("sionna.rt", exc_type=ImportError)
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the prefix")


def trace(uplink, synthetic):
    scene = rt.load_scene(rt.scene.floor_wall)
    scene.frequency = 3.5e9
    arrays = [rt.PlanarArray(num_rows=1, num_cols=n, pattern="iso", polarization="V") for n in (3, 1)]
    scene.tx_array, scene.rx_array = arrays[::-1] if uplink else arrays
    base, user = (rt.Receiver, rt.Transmitter) if uplink else (rt.Transmitter, rt.Receiver)
    scene.add(base("base", position=[-1.5, 0.1, 1.5]))
    for index, position in enumerate([[-0.5, 1, 1], [-1, -1.2, 0.6]]):
        scene.add(user(f"user-{index}", position=position))
    return rt.PathSolver()(scene, max_depth=1, samples_per_src=10_000, synthetic_array=synthetic)


@pytest.mark.parametrize("synthetic", [True, False])
@pytest.mark.parametrize("count", [7, 8])
def test_paths_and_responses_in_either_direction_are_one_channel(synthetic, count, tmp_path):
    def load(uplink, **arrays):
        np.savez(tmp_path / "traced.npz", **arrays)
        sizes = {"num_subcarriers": count, "num_users": 2, "num_ports": 3, "bandwidth": 1e8}
        return load_channel(tmp_path / "traced.npz", preset="sionna", uplink=uplink, **sizes)

    channels = []
    for uplink in (False, True):
        paths = trace(uplink, synthetic)
        for out_type in ("numpy", "drjit"):
            a, tau = paths.cir(normalize_delays=False, out_type=out_type)
            channels.append(load(uplink, a=a, tau=tau))
        frequencies = rt.subcarrier_frequencies(count, 1e8 / count)
        channels.append(load(uplink, h_freq=paths.cfr(frequencies, normalize_delays=False, out_type="numpy")))
    for channel in channels[1:]:
        assert_close(channel, channels[0], atol=1e-3 * float(channels[0].abs().max()), rtol=0)


def test_the_manuals_scene_becomes_a_design(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "channels.md").read_text("utf-8")
    script, command = re.search(r"```py\n(.*?)```.*?```sh\nsimtorch run (.*?)```", page, re.DOTALL).groups()
    monkeypatch.chdir(tmp_path)
    exec(script, {})
    design = design_transmitter(*command.replace("\\\n", "").split(), "sim2=ideal")
    metrics, link = compute_metrics(design), design.link()
    assert metrics["sum_rate"] > 0.8 * metrics["zf_sum_rate"] > 0

    # The ray tracer took the time of flight out itself. Our receivers do the same where it is left in.
    exec(script.replace(".cir(", ".cir(normalize_delays=False, "), {})
    late = load_channel("street.npz", preset="sionna", num_subcarriers=16, bandwidth=20e6)
    transmitter = design.transmitter()
    on_time = simulate(transmitter, link.channel, link.noise_power, power=link.power, synchronize=False)
    timed = simulate(transmitter, late, link.noise_power, power=link.power)
    assert timed.sum_rate.item() == pytest.approx(on_time.sum_rate.item(), rel=0.02)
