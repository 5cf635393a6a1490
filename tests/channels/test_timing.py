import numpy as np
import pytest
import torch
from array_files import complex_normal
from torch.testing import assert_close

from simtorch.channels.timing import synchronize

FLIGHTS = np.array([25, 17, 8.5, 25.01, 131.37])


def response(gains, delays, count, rising=False):
    """Gains ``[realization, path, user, port]`` at delays ``[path, user]``, in samples."""
    frequencies = np.arange(count) / count if rising else np.fft.fftfreq(count)
    ramps = np.exp(-2j * np.pi * frequencies[:, None, None] * delays)
    return torch.from_numpy(np.einsum("rpun,kpu->rkun", gains, ramps))


@pytest.mark.parametrize(
    ("count", "cp", "taps"), [(16, 4, 4), (16, 4, 5), (16, 0, 1), (4, 2, 3), (7, 2, 2), (256, 9, 3)]
)
@pytest.mark.parametrize("rising", [False, True])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_each_users_time_of_flight_is_taken_out(count, cp, taps, rising, dtype):
    gains, delays = 1e-6 * complex_normal(20, taps, 5, 3), np.arange(taps)[:, None] + 0 * FLIGHTS
    late = response(gains, delays + FLIGHTS, count, rising).to(dtype)
    tolerance = 1e-9 if dtype == torch.complex64 else 1e-14
    assert_close(synchronize(late, cp), response(gains, delays, count).to(dtype), atol=tolerance, rtol=0)


@pytest.mark.parametrize(("count", "cp"), [(1, 0), (2, 1), (4, 1), (4, 2), (4, 6), (16, 4), (64, 8)])
@pytest.mark.parametrize("decay", [0, 0.3, 2])
@pytest.mark.parametrize("ports", [2, 6])
def test_taps_that_start_at_zero_stay_however_long_they_are(count, cp, decay, ports):
    for length in range(1, count + 1):
        taps = (
            complex_normal(4, length, 2, ports, seed=length)
            * np.exp(-decay * np.arange(length))[:, None, None]
        )
        channel = torch.from_numpy(np.fft.fft(taps, count, axis=1))
        assert torch.equal(synchronize(channel, cp), channel), length


@pytest.mark.parametrize("count", [16, 1024])
def test_the_faint_slopes_of_a_path_are_not_taken_for_its_start(count):
    gains, delays = complex_normal(9, 1, 5, 1), 25 + np.array([[1e-5, 1e-4, 3e-4, 1e-3, 1e-2]])
    found = synchronize(response(gains, delays, count), 4)
    assert_close(found, response(gains, 0 * delays, count), atol=0, rtol=1e-2)


def test_a_long_channel_is_timed_to_its_first_tap():
    gains, delays = complex_normal(9, 8, 2, 3), np.arange(8)[:, None] + np.zeros(2)
    assert_close(synchronize(response(gains, delays + np.array([25, 3]), 16), 4), response(gains, delays, 16))


@pytest.mark.parametrize("rising", [False, True])
def test_paths_between_samples_are_timed_to_the_first(rising):
    gains, delays = complex_normal(3, 4, 5, 6), np.array([[0], [0.7], [1.8], [3.3]]) + 0 * FLIGHTS
    on_time = response(gains, delays, 16, rising)
    assert torch.equal(synchronize(on_time, 4), on_time)
    assert_close(synchronize(response(gains, delays + FLIGHTS, 16, rising), 4), on_time)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_dense_or_noisy_paths_stay_if_on_time_and_come_inside_the_prefix_if_not(noise):
    gains, delays = complex_normal(9, 20, 5, 6) / 20**0.5, np.linspace(0, 2.5, 20)[:, None] + 0 * FLIGHTS
    noises = noise * torch.from_numpy(complex_normal(9, 16, 5, 6, seed=1))
    on_time = response(gains, delays, 16) + noises
    assert torch.equal(synchronize(on_time, 4), on_time)
    found = synchronize(response(gains, delays + FLIGHTS, 16) + noises, 4)
    energy = torch.fft.ifft(found, dim=1).abs().square().sum(-1)
    assert (energy[:, :5].sum(1) / energy.sum(1)).min() > 0.85


def test_a_blocked_user_stays_zero_and_gradients_pass():
    channel = response(complex_normal(1, 1, 2, 3) * [[0], [1]], np.array([[3, 9.5]]), 16).requires_grad_()
    synchronize(channel, 4).abs().square().sum().backward()
    assert_close(channel.grad, 2 * channel.detach())
    gradients = torch.func.vmap(torch.func.grad(lambda each: synchronize(each, 4).abs().square().sum()))
    assert_close(gradients(channel.detach()), channel.grad)
