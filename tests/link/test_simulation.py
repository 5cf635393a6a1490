import pytest
import tiny
import torch
from tiny import CP, PORTS, SUBCARRIERS, USERS, noise
from torch.testing import assert_close

from simtorch.hardware.device import Device
from simtorch.hardware.impairments import Imperfections
from simtorch.link.ofdm import apply_taps, demodulate
from simtorch.link.rate import Link
from simtorch.link.simulation import simulate
from simtorch.nn.modulators.ofdm import coupling_matrix
from simtorch.nn.modulators.sim2 import SIM2, ShiftModulator


@pytest.mark.parametrize("kind", [SIM2, ShiftModulator])
@pytest.mark.parametrize("realizations", [None, 2])
def test_a_cyclic_prefix_gives_the_sinr_formula(kind, realizations):
    model = tiny.transmitter(kind, 4, realizations).double()
    model.sim1.power_loading.copy_(noise(SUBCARRIERS, USERS).abs())
    Device(model, Imperfections(phase_noise=0.1, reflection=0.2))
    channel = torch.fft.fft(noise(2, CP + 1, USERS, PORTS), n=SUBCARRIERS, dim=-3)
    link = Link(channel, 2.0, 0.1, CP, coupling=coupling_matrix(model.sim2.operator(), CP))
    precoder, loading = model.sim1.matrix(), model.sim1.power_loading
    result = simulate(model, channel, 0.1, power=2.0)
    assert_close(result.sinr, link.sinr(precoder, loading))
    assert_close(result.sum_rate, link.sum_rate(precoder, loading))
    assert_close(result.radiated_power, (link.radiated(precoder) * loading).sum((-2, -1)).expand(2))


@torch.no_grad()
def test_interference_between_blocks_equals_that_of_random_symbols():
    model, taps = tiny.transmitter(ShiftModulator).double(), noise(SUBCARRIERS, USERS, PORTS)
    Device(model, Imperfections(settling=0.3, phase_jitter=0.1))
    symbols = noise(40_000, SUBCARRIERS, USERS, seed=1)
    received = demodulate(apply_taps(model(symbols), taps), CP)
    gain = (received * symbols.conj()).sum(0) / symbols.abs().square().sum(0)
    measured = gain.abs().square() / ((received - gain * symbols).abs().square().mean(0) + 1e-6)
    exact = simulate(model, torch.fft.fft(taps, dim=0), 1e-6).sinr
    # The estimated gain has a standard error of 0.005 of the interference's amplitude.
    assert_close(measured.sqrt(), exact.sqrt(), atol=0.015, rtol=0.01)


@torch.no_grad()
@pytest.mark.parametrize("settling", [0, 0.3])
def test_the_time_of_flight_changes_nothing(settling):
    model = tiny.transmitter(ShiftModulator).double()
    Device(model, Imperfections(settling=settling))
    channel = torch.fft.fft(noise(CP, USERS, PORTS), n=SUBCARRIERS, dim=0)
    flights = torch.outer(torch.fft.fftfreq(SUBCARRIERS).double(), torch.tensor([27, 14.6]).double())
    late = channel * torch.exp(-2j * torch.pi * flights)[..., None]
    expected = simulate(model, channel, 0.1, synchronize=False).sinr
    assert_close(simulate(model, late, 0.1).sinr, expected)
    assert not torch.allclose(simulate(model, late, 0.1, synchronize=False).sinr, expected, rtol=0.01)
