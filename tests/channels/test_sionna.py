import importlib.util
import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from array_files import complex_normal, write_mat73, write_npz

from simtorch.channels.loading.load import load_channel
from simtorch.channels.models import frequency_response, path_taps
from simtorch.channels.sionna import cdl_paths, sionna_phy, umi_paths
from simtorch.errors import InputError
from simtorch.link.baselines import zero_forcing
from simtorch.link.coded_link import coded_link, zf_transmitter
from simtorch.link.qam import qam_modulate
from simtorch.nn.modulators.base import IdealModulator
from simtorch.nn.modulators.ofdm import ideal_operator
from simtorch.nn.sim1 import SIM1
from simtorch.nn.transmitter import Transmitter
from simtorch.settings.channels import CDLChannel, UMiChannel, build_channels

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("sionna"), reason="needs the sionna extra")


def normal(*shape):
    return torch.from_numpy(complex_normal(*shape))


@pytest.fixture
def phy():
    with sionna_phy() as phy:
        phy.config.precision = "double"
        yield phy


@pytest.mark.parametrize(("subcarriers", "cp"), [(16, 4), (7, 2), (4, 0)])
def test_ideal_operator_is_sionnas_modulator(subcarriers, cp, phy):
    signals = normal(subcarriers, 3)
    ours = ideal_operator(3, subcarriers, cp, dtype=signals.dtype) @ signals.flatten()
    theirs = phy.ofdm.OFDMModulator(cp)(torch.fft.fftshift(signals.T, dim=-1)[:, None])
    torch.testing.assert_close(ours, theirs.T)


def test_zero_forcing_is_sionnas(phy):
    channel = normal(2, 5, 4, 6)
    torch.testing.assert_close(zero_forcing(channel), phy.mimo.rzf_precoding_matrix(channel))


@pytest.mark.parametrize("width", [2, 4, 6, 8])
def test_qam_is_sionnas(width, phy):
    bits = torch.randint(2, (3, 240), generator=torch.Generator().manual_seed(0)).double()
    torch.testing.assert_close(
        qam_modulate(bits, width, dtype=torch.complex128), phy.mapping.Mapper("qam", width)(bits)
    )


@pytest.mark.parametrize("write", [write_npz, write_mat73])
@pytest.mark.parametrize("subcarriers", [7, 8])
@pytest.mark.parametrize("delay_shape", [(2, 3, 1, 5), (2, 3, 2, 1, 4, 5)], ids=["per link", "per antenna"])
def test_sionnas_response_and_its_paths_load_as_one_channel(write, subcarriers, delay_shape, phy, tmp_path):
    a, tau = normal(2, 3, 2, 1, 4, 5, 1), 2e-8 * normal(*delay_shape).abs()
    h_freq = phy.channel.cir_to_ofdm_channel(
        phy.channel.subcarrier_frequencies(subcarriers, 1e8 / subcarriers), a, tau
    )
    write(tmp_path / "response", {"h_freq": h_freq.numpy()})
    write(tmp_path / "paths", {"a": a.numpy(), "tau": tau.numpy()})
    options = {"preset": "sionna", "select": {"antenna": 1}, "num_subcarriers": subcarriers, "bandwidth": 1e8}
    response = load_channel(tmp_path / "response", **options)
    torch.testing.assert_close(response, load_channel(tmp_path / "paths", **options))
    torch.testing.assert_close(response[:, 0], a[:, :, 1, 0].sum((-2, -1)))  # the carrier


def test_path_taps_are_sionnas(phy):
    gains, delays = normal(5, 1, 1), 3 * normal(5).abs()
    theirs = phy.channel.cir_to_time_channel(
        1.0, gains.reshape(1, 1, 1, 1, 1, 5, 1), delays.reshape(1, 1, 1, 5), 0, 6
    )
    torch.testing.assert_close(path_taps(gains, delays[:, None, None], 7).flatten(), theirs.flatten())


def test_cdl_has_its_delay_spread_and_free_space_power():
    gains, delays = cdl_paths(4, 50, 2, delay_spread=30e-9, distance=(100, 100), antenna_gain_db=0)
    profile, delays = gains.abs().square().mean((0, 2, 3)), delays[0, :, 0, 0]
    assert 10 * profile.sum().log10() == pytest.approx(-101.4, abs=0.5)
    assert np.sqrt(np.cov(delays, aweights=profile, ddof=0)) == pytest.approx(30e-9, rel=0.1)


def test_umi_has_the_standards_line_of_sight_loss():
    gains, _ = umi_paths(12, 8, 2, line_of_sight=True, distance=(100, 100), antenna_gain_db=0)
    loss_db = -10 * gains.abs().square().sum(1).mean(-1).log10().mean()
    assert loss_db == pytest.approx(32.4 + 21 * 2 + 20 * math.log10(28), abs=2)


@pytest.mark.filterwarnings("ignore:.*outside the prefix")
@pytest.mark.parametrize("model", [CDLChannel, UMiChannel])
def test_draws_by_config_repeat_and_leave_sionnas_streams_alone(model, phy):
    def build(realizations, seed):
        system = {"users": 2, "ports": 3, "subcarriers": 4, "cp": 4, "carrier_hz": 28e9, "bandwidth_hz": 1e8}
        return build_channels(model(realizations=realizations), **system, power=1, noise_power=1, seed=seed)

    phy.config.seed, phy.config.precision = 5, "single"
    torch.rand(3, generator=phy.config.torch_rng())
    state = phy.config.torch_rng().get_state()
    channel = build(2, seed=0)
    assert (channel.shape, channel.dtype) == ((2, 4, 2, 3), torch.complex128)
    torch.testing.assert_close(build(1, seed=0), channel[:1], atol=0, rtol=1e-12)
    assert not torch.equal(build(1, seed=1), channel[:1])
    assert (phy.config.seed, phy.config.precision) == (5, "single")
    assert torch.equal(phy.config.torch_rng().get_state(), state)


def test_the_first_import_leaves_torchs_generator_alone():
    script = """
import sys, torch
from simtorch.channels.sionna import cdl_paths
assert "sionna" not in sys.modules
state = torch.get_rng_state()
cdl_paths(1, 1, 1)
print(torch.equal(state, torch.get_rng_state()))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["True"]


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    with pytest.raises(InputError, match=r"pip install 'sionna-no-rt"):
        cdl_paths(1, 1, 1)


LINK = {"num_subcarriers": 8, "bits_per_symbol": 2, "codeword_length": 500}


def test_zero_forcing_link_meets_theory_and_the_code_has_a_waterfall():
    taps = 1e-5 * normal(2, 3, 2, 4)
    channel = frequency_response(taps, 8)
    strength = 0.1 / 16 / torch.linalg.inv(channel @ channel.mH).diagonal(dim1=-2, dim2=-1).real
    noise = strength.mean() / torch.tensor([0.3, 4.0])
    rates = coded_link(zf_transmitter(channel, 0.1, 2), taps, noise, **LINK)
    theory = torch.erfc((strength.flatten() / noise[:, None] / 2).sqrt()).mean(-1) / 2
    torch.testing.assert_close(rates.uncoded_ber, theory, atol=0.01, rtol=0)
    assert (rates.bler.tolist(), rates.num_codewords) == ([1, 0], 32)
    assert rates.ber[0] > 0.1 > rates.ber[1] == 0


def test_a_prefix_that_is_too_short_leaves_an_error_floor():
    taps = normal(1, 6, 2, 2)
    short, full = (
        coded_link(zf_transmitter(frequency_response(taps, 8), 1, cp), taps, [1e-9], **LINK, num_codewords=1)
        for cp in (0, 5)
    )
    assert short.uncoded_ber > 0.05 > full.uncoded_ber == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_code_fills_in_a_subcarrier_that_a_transmitter_leaves_dark(dtype):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        transmitter = Transmitter(SIM1(1, 2, 8), IdealModulator(2, 8, 1)).to(dtype)
    transmitter.sim1.power_loading[3] = 0
    rates = coded_link(transmitter, normal(1, 2, 1, 2), [1e-9], **LINK)
    assert rates.uncoded_ber.item() == pytest.approx(1 / 16, abs=0.015)
    assert rates.bler.item() == 0


def test_a_code_that_does_not_exist_is_refused():
    with pytest.raises(InputError, match=r"code_rate=0.05"):
        coded_link(torch.clone, normal(1, 1, 1, 1), [1.0], **LINK, code_rate=0.05)


def test_each_receiver_starts_at_its_own_first_tap(phy):
    taps = normal(1, 2, 2, 3)
    late = torch.zeros(1, 9, 2, 3, dtype=taps.dtype)
    late[:, 4:6, 0], late[:, 7:, 1] = taps[:, :, 0], taps[:, :, 1]
    transmitter = zf_transmitter(frequency_response(taps, 8), 1, 1)
    assert coded_link(transmitter, late, [1e-9], **LINK, num_codewords=1).uncoded_ber.max() == 0
