import numpy as np
import pytest
import torch
from array_files import complex_normal

from simtorch.channels.models import (
    correlated_channel,
    frequency_response,
    noise_power,
    path_response,
    path_taps,
    rayleigh_channel,
    rayleigh_taps,
)
from simtorch.errors import InputError


def test_noise_power_of_the_paper():
    assert 10 * np.log10(16 * noise_power(100e6, 16)) + 30 == pytest.approx(-174 + 80 + 7)


@pytest.mark.parametrize("num_subcarriers", [1, 2, 5, 16])
def test_response_is_the_sum_over_taps_even_with_more_taps_than_subcarriers(num_subcarriers):
    taps = complex_normal(2, 5, 3, 4)
    phases = np.exp(-2j * np.pi * np.outer(range(num_subcarriers), range(5)) / num_subcarriers)
    response = frequency_response(torch.from_numpy(taps), num_subcarriers)
    np.testing.assert_allclose(response, np.einsum("kd,rdun->rkun", phases, taps), atol=1e-12)


def test_paths_on_whole_samples_are_taps():
    taps, delays = torch.from_numpy(complex_normal(2, 3, 2, 2)), torch.arange(3.0).double()[:, None, None]
    torch.testing.assert_close(path_taps(taps, delays, 3), taps)
    torch.testing.assert_close(path_response(taps, delays, 8), frequency_response(taps, 8))


def test_taps_are_white_with_friis_power():
    taps = rayleigh_taps(2000, 2, 3, distance=(100, 100)).flatten(1)
    loss_db = 20 * np.log10(0.1) + 20 * np.log10(28_000) + 32.45 - 5  # kilometres and megahertz
    taps = taps * 10 ** (loss_db / 20) * 2
    assert (taps.mH @ taps / 2000 - torch.eye(24)).abs().max() < 0.1
    assert (taps.mT @ taps / 2000).abs().max() < 0.15
    assert taps.abs().square().mean() == pytest.approx(1, abs=0.02)


def test_distances_are_uniform():
    near, spread = (rayleigh_taps(500, 4, 1, distance=span) for span in ((1, 1), (60, 120)))
    distances = (near / spread).real[:, 0].flatten().sort().values
    torch.testing.assert_close(distances, torch.linspace(60, 120, 2000).double(), atol=3, rtol=0)


def test_a_realisation_depends_only_on_the_seed_and_its_index():
    state = torch.get_rng_state()
    few, many = rayleigh_channel(2, 8, 2, 3, seed=1), rayleigh_channel(5, 8, 2, 3, seed=1)
    assert torch.equal(few, many[:2])
    assert not torch.isin(many.real, rayleigh_channel(5, 8, 2, 3, seed=2).real).any()
    assert torch.equal(state, torch.get_rng_state())


def test_correlated_blocks_keep_their_power_and_decay_geometrically():
    blocks = correlated_channel(4, 400, 4, 2, 3, correlation=0.8)
    torch.testing.assert_close(blocks[0], rayleigh_channel(400, 4, 2, 3), atol=1e-18, rtol=1e-12)
    blocks = blocks.flatten(1) / blocks[0].norm()
    expected = 0.8 ** (torch.arange(4) - torch.arange(4)[:, None]).abs()
    assert (blocks @ blocks.mH - expected).abs().max() < 0.04


@pytest.mark.parametrize(
    "bad",
    [{"correlation": 1.5}, {"distance": (9, 3)}, {"num_taps": 0}, {"seed": -1}, {"carrier_frequency": 0}],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        correlated_channel(2, 1, 4, 2, 2, **{"correlation": 0.5} | bad)
