"""Exported codes, in a NumPy model made of the user's own files, give the figures that we reported."""

import csv
import json
import warnings
from pathlib import Path

import cases
import numpy as np
import pytest
import torch
from scipy.io import loadmat
from torch.testing import assert_close

import simtorch as st
from simtorch.cli.main import main

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

WAVELENGTH, USERS, PORTS, SUBCARRIERS, CP = 299_792_458 / 28e9, 2, 3, 4, 3
DEGREES = np.array([-8, -41, -75, -118, -160, -204, -250, -287, -322.0])
DECIBELS = np.array([-0.3, -0.5, -0.9, -1.2, -1.1, -0.8, -0.5, -0.4, -0.3])
TINY = ["experiment=small", "threads=1", "solver.sim2.steps=150", "solver.sim1.newton_steps=20"]
OWN_FILES = ["sim1.cell.path=cell.csv", "sim2.cell.path=cell.csv", "channel=file", "channel.path=near.npy"]
SIGNS = {"engineering": -1, "physics": 1}


def write_files(sign):
    """One cell, and users in the near field, for a path exp(sign·jkr)."""
    rows = (f"{-sign * phase},{level}\n" for phase, level in zip(DEGREES, DECIBELS, strict=True))
    Path("cell.csv").write_text("S21 phase (deg),S21 magnitude (dB)\n" + "".join(rows))
    ports = (np.arange(PORTS) - 1) * WAVELENGTH / 2
    users = np.array([[[0.04, 0.05], [-0.03, 0.08]], [[0.0, 0.06], [0.07, 0.04]]])
    distance = np.hypot(users[..., :1] - ports, users[..., 1:])
    channel = 1e-6 / distance * np.exp(sign * 2j * np.pi * distance / WAVELENGTH)
    np.save("near.npy", np.repeat(channel[:, None], SUBCARRIERS, 1))


def built_stack(export, name, sign):
    with Path("cell.csv").open() as stream:
        degrees, decibels = np.array(list(csv.reader(stream))[1:], float).T
    states, matrix, number = 10 ** (decibels / 20) * np.exp(1j * np.radians(degrees)), None, 1
    while f"{name}_code_{number}" in export:
        offsets = export[f"{name}_position_{number}"][:, None] - export[f"{name}_position_{number - 1}"]
        r, jk = np.linalg.norm(offsets, axis=-1), sign * 2j * np.pi / WAVELENGTH
        hop = (WAVELENGTH / 2) ** 2 * offsets[..., 2] / (2 * np.pi * r**2) * (1 / r - jk) * np.exp(jk * r)
        layer = states[export[f"{name}_code_{number}"]][..., None] * hop
        matrix, number = layer if matrix is None else layer @ matrix, number + 1
    return matrix


def figures_on_the_hardware(sign):
    export = loadmat("codes/design.mat")
    slots = export["beta"][..., None] * built_stack(export, "sim2", sign)
    times = np.arange(-CP, SUBCARRIERS)[:, None, None]
    ideal = np.kron(np.exp(2j * np.pi * times * np.arange(SUBCARRIERS) / SUBCARRIERS), np.eye(PORTS)) / 2
    beams = (
        built_stack(export, "sim1", sign)
        * np.sqrt(export["rho"] * export["feed_gain"][..., None])[:, :, None]
    )
    tones = np.fft.fft(slots[CP:], axis=0, norm="ortho").reshape(SUBCARRIERS, PORTS, SUBCARRIERS, PORTS)
    power = np.abs(np.einsum("rkun,knim,rimj->rkuij", np.load("near.npy"), tones, beams)) ** 2
    wanted = np.einsum("rkuku->rku", power)
    sinr = wanted / (power.sum((3, 4)) - wanted + export["noise_power_w"].item())
    rate = np.log2(1 + sinr).sum((1, 2)).mean() / (SUBCARRIERS + CP)
    return 20 * np.log10(np.linalg.norm(slots - ideal) / np.linalg.norm(ideal)), rate


def design(*words):
    assert main(["run", *TINY, *OWN_FILES, *words, "out=run"]) == 0
    metrics = json.loads(Path("run/metrics.json").read_text())
    return metrics["sim2_nmse_db"], metrics["sum_rate"]


@pytest.mark.parametrize("convention", SIGNS)
def test_the_exported_codes_give_the_reported_figures(convention, capsys):
    write_files(SIGNS[convention])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*convention")
        reported = design(f"system.convention={convention}")
        assert main(["export", "design=run", "out=codes"]) == 0
        assert main(["evaluate", "design=run", "curves=[]", "threads=1", "out=scores"]) == 0
    assert figures_on_the_hardware(SIGNS[convention]) == pytest.approx(reported)
    assert reported[0] < -15
    assert capsys.readouterr().out.count(f"{convention} (carrier") == 3
    for path in "run/report.html", "scores/report.html", "codes/system.csv", "run/metrics.json":
        assert convention in Path(path).read_text("utf-8")


def test_an_unstated_convention_is_said_once_and_does_matter(capsys):
    write_files(SIGNS["engineering"])
    with pytest.warns(UserWarning, match="set system.convention") as caught:
        nmse_db, rate = design()
    assert sum("convention" in str(warning.message) for warning in caught) == 1
    with pytest.warns(UserWarning, match="system.convention"):
        assert main(["export", "design=run", "out=codes"]) == 0
    built = figures_on_the_hardware(SIGNS["engineering"])
    assert built[0] > nmse_db + 10
    assert built[1] < rate / 2
    assert main(["run", *TINY, *OWN_FILES, "system.convention=engineering", "sim2.load=run"]) == 2
    assert "system.convention=physics" in capsys.readouterr().err


def test_a_channel_preset_asks_for_the_convention():
    np.save("h.npy", cases.normal(1, USERS, 1, 1, PORTS, 1, SUBCARRIERS).numpy() * 1e-5)
    words = [
        *TINY,
        "sim2=ideal",
        "channel=file",
        "channel.path=h.npy",
        "channel.preset=sionna",
        "channel.realizations=1",
    ]
    with pytest.warns(UserWarning, match="channel.preset=sionna meets an unstated"):
        st.design_transmitter(*words)


def test_in_python_each_table_draws_one_warning():
    cell = st.UnitCell(codebook=st.Codebook((0, 2), (1, 0.9)))
    with pytest.warns(UserWarning, match="set convention") as caught:
        st.ShiftModulator(2, 2, 1, st.StackSpec(layers=4, bits=None, cell=cell)).operator()
    assert len(caught) == 1
    specs = [st.StackSpec(layers=2, convention=name) for name in SIGNS]
    with pytest.raises(st.InputError, match="conventions"):
        st.Transmitter(st.SIM1(2, 2, 2, specs[0]), st.SIM2(2, 2, 1, specs[1]))
    with pytest.raises(st.InputError, match="convention must be one of"):
        st.StackSpec(layers=2, convention="ieee")


@pytest.mark.parametrize("options", [{}, {"method": "fft"}, {"kernel": "guided", "passive": True}], ids=str)
def test_the_conventions_describe_one_device(options):
    row, tones = st.Grid(4, 1, 0.005), torch.tensor([-2e9, 0, 2e9])
    sizes, matrices = (
        st.Impairments(reflection=0.3, mutual_coupling=0.2, gap_error=3e-4, misalignment=3e-4),
        {},
    )
    for convention, sign in SIGNS.items():
        layers = (
            st.MetasurfaceLayer(row, row, 0.006, 0.01, convention=convention, **options) for _ in range(3)
        )
        stack = st.MetasurfaceStack(*layers).double()
        with st.Device(stack, sizes):
            # The tone at the radio frequency f_c + f has the baseband frequency −f on a carrier exp(−jωt).
            matrices[convention] = st.wideband_matrix(stack, -sign * tones, sign * cases.random_phases(stack))
    assert_close(matrices["engineering"], matrices["physics"].conj())


def test_empty_realisations_are_named_and_left_out_of_every_mean():
    channel = st.rayleigh_channel(3, SUBCARRIERS, USERS, PORTS).numpy()
    channel[0], channel[2, :, 1] = 0, 0
    np.save("all.npy", channel)
    np.save("some.npy", channel[1:])
    results = {}
    for name in "all", "some":
        words = [
            *TINY,
            "sim1=wmmse",
            "sim2=shift",
            "channel=file",
            f"channel.path={name}.npy",
            "channel.realizations=null",
        ]
        with pytest.warns(UserWarning, match="blocked users"):
            assert main(["run", *words, f"out={name}"]) == 0
        assert main(["evaluate", f"design={name}", "curves=[]", "threads=1", f"out={name}-scores"]) == 0
        results[name] = [json.loads(Path(name + end, "metrics.json").read_text()) for end in ("", "-scores")]
    for whole, part in zip(results["all"], results["some"], strict=True):
        figures = {key: value for key, value in part.items() if isinstance(value, float)}
        assert {key: whole[key] for key in figures} == pytest.approx(figures)
        assert "realisations: 0" in whole["notes"][0]
        assert "the other 2 of the 3" in whole["notes"][0]
    assert results["all"][0]["covered_realizations"] == [1, 2]
