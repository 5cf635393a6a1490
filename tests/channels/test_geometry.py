import math

import pytest
import torch

import simtorch as st

LAM = 0.01
GRID = st.Grid(3, 2, LAM / 3)


@pytest.mark.parametrize("convention", ["physics", "engineering"])
def test_plane_and_spherical_waves_agree_far_away_and_with_diffraction(convention):
    direction = torch.tensor([0.3, -0.4, math.sqrt(0.75)], dtype=torch.float64)
    wave = st.spherical_wave(GRID, 1e3 * direction, LAM, convention=convention)
    steering = st.steering_vector(GRID, direction[:2], LAM, convention=convention)
    assert torch.allclose(wave / (LAM / 4e3 / math.pi), steering, atol=1e-4)
    assert torch.allclose(st.spherical_wave(GRID, 1e3 * direction.float(), LAM).abs(), wave.abs().float())

    far = st.Grid(2, 2, 3.0)
    hop = st.Diffraction(GRID, far, 5.0, LAM, convention=convention).double().matrix()
    points = torch.nn.functional.pad(far.positions(), (0, 1), value=5.0)
    turns = (hop / st.spherical_wave(GRID, points, LAM, convention=convention)).angle()
    assert (turns - turns[0, 0]).abs().max() < 1e-3


def test_path_gain_is_the_published_loss():
    loss_db = 20 * math.log10(4 * math.pi / LAM) + 35 * math.log10(250)
    assert float(st.path_gain(250, LAM, 3.5)) == pytest.approx(10 ** (-loss_db / 10), rel=1e-12, abs=0)


def test_fading_has_the_mean_and_the_correlations_asked_for():
    right, left = st.spatial_correlation(GRID, LAM), torch.tensor([[1, 0.6j], [-0.6j, 1]])
    assert right[0, 1] == pytest.approx(math.sin(2 * math.pi / 3) / (2 * math.pi / 3))
    direct = st.steering_vector(GRID, [0.2, 0.1], LAM)
    h = st.spatial_fading((8000, 2), right, receive_correlation=left, line_of_sight=direct, k_factor=3)
    assert (h.mean(0) - math.sqrt(0.75) * direct).abs().max() < 0.03
    scattered = 2 * (h - math.sqrt(0.75) * direct)
    assert ((scattered.mH @ scattered).mean(0) / 2 - right).abs().max() < 0.05
    assert ((scattered @ scattered.mH).mean(0) / 6 - left).abs().max() < 0.05


def test_a_seed_is_one_channel_in_both_conventions_and_at_any_count():
    correlation = st.spatial_correlation(GRID, LAM)
    few = st.spatial_fading((2, 3), correlation, seed=4, convention="engineering")
    assert torch.allclose(few.conj(), st.spatial_fading((5, 3), correlation, seed=4)[:2])


def test_gradients_match_finite_differences_even_on_a_symmetric_grid():
    def channel(places, point, direction):
        direct = st.steering_vector(places, direction, 1.0) + st.spherical_wave(
            places, point, 1.0, exponent=3
        )
        return st.spatial_fading((2,), st.spatial_correlation(places, 1.0), line_of_sight=direct, k_factor=1)

    values = st.Grid(2, 2, 0.4).positions(), torch.tensor([0.1, 0.2, 1.0]), torch.tensor([0.3, 0.1])
    assert torch.autograd.gradcheck(channel, [value.double().requires_grad_() for value in values])


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: st.steering_vector(GRID, [30, 0], LAM), "not angles"),
        (lambda: st.spherical_wave([[0, 0]], [0, 0, 0], LAM), "above 0"),
        (lambda: st.spatial_fading((2,), [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: st.spatial_fading((2,), torch.eye(2), k_factor=3), "line_of_sight"),
        (lambda: st.spatial_fading((2,), torch.eye(2), k_factor=3, line_of_sight=[1, 1, 1]), "broadcast"),
    ],
)
def test_bad_geometry_is_refused(call, named):
    with pytest.raises(st.InputError, match=named):
        call()
