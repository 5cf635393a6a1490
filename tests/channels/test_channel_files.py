import re

import numpy as np
import pytest
from array_files import WRITERS, complex_normal, write_mat7, write_mat73, write_npz

from simtorch.channels.loading.load import load_channel
from simtorch.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")
every_format = pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
AXES = ["realization", "subcarrier", "user", "port"]
H = complex_normal(3, 8, 2, 4)


@pytest.fixture
def load(tmp_path):
    def load(arrays, *axes, write=write_npz, **options):
        write(tmp_path / "my channels.MAT", arrays)
        return load_channel(tmp_path / "my channels.MAT", *axes, **options).numpy()

    return load


@every_format
def test_any_order_of_axes_and_any_selection(write, load):
    rng = np.random.default_rng(0)
    choices = [(None, np.s_[:]), ("1:", np.s_[1:]), ("::-1", np.s_[::-1]), ([1, 0, 1], [1, 0, 1]), (-1, [-1])]
    choices += [("0:2", np.s_[:2]), (slice(0, None, 2), np.s_[::2]), (range(2), [0, 1]), ("1", [1])]
    for _ in range(15):
        order, select, expected = rng.permutation(4), {}, H
        for position, axis in enumerate(AXES):
            select[axis], index = choices[rng.integers(len(choices))]
            expected = expected[(slice(None),) * position + (index,)]
        arrays = {"H": H.transpose(order), "carrier": 28e9, "frequencies": np.arange(8.0)}
        np.testing.assert_array_equal(
            load(arrays, [AXES[i] for i in order], select=select, write=write), expected
        )


@every_format
def test_quadriga_with_one_antenna_some_ports_and_some_subcarriers(write, load):
    coeff = complex_normal(4, 2, 64, 56)
    select = {"antenna": 1, "port": "0:6", "subcarrier": "20:36"}
    channel = load({"coeff": coeff}, preset="quadriga", select=select, write=write)
    np.testing.assert_array_equal(channel, coeff[:, 1, :6, 20:36].transpose(2, 0, 1)[None])


@pytest.mark.parametrize("write", [write_mat7, write_mat73])
@pytest.mark.parametrize("count", [1, 5])
def test_a_narrowband_channel_is_flat_even_where_matlab_drops_the_last_axis(write, count, load):
    stored = complex_normal(6, 4, count)
    channel = load({"H": stored.squeeze()}, ["port", "user", "realization"], num_subcarriers=3, write=write)
    np.testing.assert_array_equal(channel, np.stack([stored.T] * 3, 1))


def test_deepmimo_gives_back_its_paths_gains(load):
    gains, delays = complex_normal(7, 1, 4, 1), np.arange(7).reshape(7, 1, 1, 1)
    stored = gains / np.sqrt(64) * np.exp(-2j * np.pi * delays * np.arange(64) / 64)  # DeepMIMO's equation
    expected = (gains * np.exp(-2j * np.pi * delays * np.arange(8) / 8))[:6, 0].reshape(3, 2, 4, 8)
    options = {"preset": "deepmimo", "group_users": True, "num_users": 2}
    with pytest.warns(UserWarning, match="64 subcarriers.*channel.fft_size"):
        whole = load({"channel": stored}, select={"subcarrier": "::8"}, **options)
    part = load({"channel": stored[..., ::8]}, fft_size=64, num_realizations=2, **options)
    np.testing.assert_allclose(whole, expected.transpose(0, 3, 1, 2))
    np.testing.assert_allclose(part, whole[:2])


@pytest.mark.parametrize("count", [7, 8])
def test_a_centred_carrier_becomes_subcarrier_zero(count, load):
    offsets = np.arange(count) - count // 2
    channel = load({"H": 1j * offsets.reshape(1, -1, 1, 1)}, AXES, order="centered")
    np.testing.assert_allclose(channel.ravel(), 1j * np.fft.fftfreq(count) * count)


def test_real_and_imaginary_parts_along_an_axis(load):
    np.testing.assert_array_equal(load({"H": np.stack([H.real, H.imag], -1)}, [*AXES, "real_imag"]), H)


def test_a_field_of_a_struct(load):
    np.testing.assert_array_equal(
        load({"s": {"H": H, "G": 2 * H}}, AXES, variable="s.G", write=write_mat7), 2 * H
    )


def test_taps_must_fit_the_prefix_but_trailing_zeros_do_not_count(load):
    taps, axes = H * (np.arange(8) < 3)[:, None, None], ["realization", "tap", "user", "port"]
    np.testing.assert_allclose(
        load({"h": taps}, axes, num_subcarriers=16, cp=2), np.fft.fft(taps, 16, axis=1)
    )
    with pytest.raises(InputError, match=r"system.cp=1 is shorter.*3 taps"):
        load({"h": taps}, axes, num_subcarriers=16, cp=1)


PATHS = {
    "axes": ["realization", "path", "user", "port"],
    "delays": "tau",
    "num_subcarriers": 4,
    "bandwidth": 1e8,
}


@pytest.mark.parametrize("write", [write_npz, write_mat7, write_mat73])
@pytest.mark.parametrize(
    ("shape", "delay_axes"), [((8,), None), ((3, 8, 2, 4), None), ((8, 2), ["path", "user"])], ids=str
)
def test_paths_with_delays(write, shape, delay_axes, load):
    tau = np.random.default_rng(0).uniform(0, 3e-8, shape)
    spread = tau.reshape(shape + (1,) * (3 - len(shape)))
    expected = np.stack([(H * np.exp(-2j * np.pi * f * spread)).sum(1) for f in (0, 25e6, -50e6, -25e6)], 1)
    options = {"delay_axes": delay_axes, "select": {"user": [1]}, "num_realizations": 2, "cp": 3}
    channel = load({"a": H, "tau": tau}, **PATHS, **options, write=write)
    np.testing.assert_allclose(channel, expected[:2, :, [1]])


def test_only_energy_after_the_prefix_draws_a_warning(load):
    gains = np.array([0, 1, 1j]).reshape(1, 3, 1, 1)
    arrays = {"a": gains, "tau": np.array([np.nan, 1e-6, 1.04e-6])}  # an unused path, and a long flight
    assert np.isfinite(load(arrays, **PATHS, cp=4)).all()
    with pytest.warns(UserWarning, match="50% of the energy.*system.cp"):
        load(arrays, **PATHS, cp=3)
    load({"H": np.fft.fft(H[:, :3], 32, axis=1)}, AXES, cp=2)
    with pytest.warns(UserWarning, match="system.cp"):
        load({"H": H}, AXES, cp=1)


def test_unit_variance_warns_until_an_snr_is_set(load):
    budget = {"power": 0.1, "noise_power": 1e-13}
    with pytest.warns(UserWarning, match="SNR of 11. dB.*channel.snr_db"):
        load({"H": H}, AXES, **budget)
    channel = load({"H": H}, AXES, snr_db=10, **budget)
    assert 0.1 / 8 * np.mean(abs(channel) ** 2) / 1e-13 == pytest.approx(10)
    np.testing.assert_allclose(channel / H, abs(channel / H).mean())


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"H": H, "G": H}, {}, r"H \[3, 8, 2, 4\], G \[3, 8, 2, 4\].*channel.variable"),
        ({"H": H}, {"variable": "h"}, "no variable 'h'; it holds H"),
        ({"rays": np.array([[H, H[0]]] * 2, dtype=object), "fc": 1.0}, {}, r"rays \[2, 2\] \(cell array\)"),
        ({"rays": np.array([[H, H[0]]] * 2, dtype=object), "xy": np.eye(2)}, {}, "cell array"),
        ({"H": 0 * H}, {}, "all zeros"),
        ({"H": np.where(H.real > 1, np.nan, H)}, {}, "NaN"),
        ({"H": np.ones((0, 8, 2, 4))}, {}, "no channel"),
        ({"H": H}, {"axes": None}, "name its axes with channel.axes"),
        ({"H": H[0]}, {}, "has 3 axes, not the 4"),
        ({"H": H}, {"axes": [*AXES[:3], "antennas"]}, "channel.axes must be one of"),
        ({"H": H}, {"axes": [*AXES[:3], "user"]}, "twice"),
        ({"H": H}, {"axes": ["tap", *AXES[1:]]}, "at most one of"),
        ({"H": H}, {"axes": ["antenna", *AXES[1:]]}, "channel.select.antenna=0"),
        ({"H": H}, {"num_ports": 3, "num_users": 3}, "channel.select.port=0:3 system.users=2"),
        ({"H": H}, {"num_realizations": 4}, "3 realisations, not 4"),
        ({"H": H}, {"select": {"port": "0:9"}}, "channel.select.port.*4 entries"),
        ({"H": H}, {"select": {"port": 1236}}, "quotes"),
        ({"H": H}, {"select": {"time": 0}}, "channel.select.time is set"),
        ({"coeff": H, "delay": np.ones((2, 4))}, {"axes": None, "preset": "quadriga"}, "path gains"),
        ({"a": H}, PATHS | {"delays": None}, "channel.delays"),
        ({"a": H, "tau": np.arange(8.0)}, PATHS, "in seconds"),
        ({"a": H, "tau": np.zeros((8, 2))}, PATHS, "channel.delay_axes"),
        ({"a": H, "tau": np.zeros((8, 2))}, PATHS | {"delay_axes": ["user", "path"]}, "does not match"),
    ],
)
def test_an_unusable_file_is_refused_with_its_name_and_the_remedy(arrays, options, message, load):
    with pytest.raises(InputError, match=f"(?s)my channels.MAT: .*{message}") as refusal:
        load(arrays, write=write_mat7, **{"axes": AXES} | options)
    assert str(refusal.value).count("\n") <= 1


@pytest.mark.parametrize("write", [write_npz, write_mat7, write_mat73])
@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize("batch", [(), (1,)], ids=["ray tracer", "link level"])
@pytest.mark.parametrize(("per_antenna", "paths"), [(False, 1), (False, 5), (True, 5)])
def test_sionnas_arrays_with_or_without_a_batch_axis(write, uplink, batch, per_antenna, paths, load):
    a, tau = complex_normal(2, 1, 1, 3, paths), 1e-8 * abs(complex_normal(2, 1, 1, 1, paths))
    h_freq = (a[..., None] * np.exp(-2j * np.pi * tau[..., None] * [-50e6, -25e6, 0, 25e6])).sum(-2)
    expected = h_freq[:, 0, 0][..., [2, 3, 0, 1]].transpose(2, 0, 1)[None]
    if uplink:
        a, tau, h_freq = (each.transpose(2, 3, 0, 1, 4) for each in (a, tau, h_freq))
    tau = np.broadcast_to(tau, a.shape) if per_antenna else tau[:, 0, :, 0]
    options = {"preset": "sionna", "num_subcarriers": 4, "num_ports": 3, "bandwidth": 1e8, "write": write}
    for arrays in ({"a": a[..., None], "tau": tau}, {"h_freq": h_freq[..., None, :]}):
        arrays = {name: array.reshape(batch + array.shape) for name, array in arrays.items()}
        np.testing.assert_allclose(load(arrays, uplink=uplink, **options), expected)
        if uplink and paths > 1:
            with pytest.raises(InputError, match=r"channel\.uplink=true"):
                load(arrays, **options)


@pytest.mark.parametrize("write", [write_npz, write_mat7, write_mat73, WRITERS["hdf5"]])
@pytest.mark.parametrize(
    "names", [("coeff_re", "coeff_im"), ("HReal", "HImag"), ("re_H", "im_H"), ("real", "imag"), ("Hr", "Hi")]
)
def test_parts_in_two_variables_are_joined(write, names, load):
    arrays = dict(zip(names, (H.real, H.imag), strict=True))
    for variable in (None, *names):
        channel = load(arrays, AXES, variable=variable, select={"port": "1:3"}, write=write)
        np.testing.assert_array_equal(channel, H[..., 1:3])


def test_only_real_parts_are_joined_and_a_real_channel_draws_a_warning(load):
    np.testing.assert_array_equal(load({"H_r": H, "H_i": 2 * H}, AXES, variable="H_r"), H)
    with pytest.warns(UserWarning, match="coeff_re .* is purely real"):
        load({"coeff_re": H.real}, AXES)


@pytest.mark.parametrize("write", [write_npz, write_mat7])
@pytest.mark.parametrize("snapshots", [(), (3,), (9,)])
def test_the_advice_for_quadrigas_unstacked_response_works(write, snapshots, load):
    fr = complex_normal(2, 4, 8, *snapshots)
    options = {"preset": "quadriga", "num_users": 2, "num_ports": 4, "num_subcarriers": 8, "write": write}
    with pytest.raises(InputError, match="one channel's fr") as refusal:
        load({"H": fr}, **options)
    axes = re.search(r"channel.axes=\[(.*?)\]", str(refusal.value))[1].split(",")
    np.testing.assert_array_equal(
        load({"H": fr}, axes, **options), fr.reshape(2, 4, 8, -1).transpose(3, 2, 0, 1)
    )


def test_taps_may_start_late_for_each_user(load):
    taps, axes = np.zeros((3, 40, 2, 4), complex), ["realization", "tap", "user", "port"]
    taps[:, 25:28, 0], taps[:, 31:34, 1] = H[:, :3, 0], H[:, :3, 1]
    expected = np.fft.fft(taps, 48, axis=1)[:, ::3]
    np.testing.assert_allclose(load({"h": taps}, axes, num_subcarriers=16, cp=2), expected)


def test_blocked_users_are_named_and_left_out_of_the_snr(load):
    stored = H.copy()
    stored[0], stored[2, :, 1] = 0, 0
    with pytest.warns(UserWarning, match="all-zero realisations: 0; .*: user 1 of realisation 2 "):
        channel = load({"H": stored}, AXES, snr_db=10, power=8, noise_power=1)
    assert np.mean(abs(channel[stored != 0]) ** 2) == pytest.approx(10)
