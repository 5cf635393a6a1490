"""The commands take a swept table at their own carrier, and say which columns they used."""

import math
from pathlib import Path

import pytest

from simtorch.errors import InputError
from simtorch.jobs.job import modulator_traits
from simtorch.settings.config import compose
from simtorch.settings.run import RunSettings
from simtorch.settings.schema import parse
from simtorch.studies.settings import StudySettings
from simtorch.studies.variations import Variations


@pytest.fixture(autouse=True)
def sweep(tmp_path, monkeypatch):
    """Four states, whose phases in degrees are the frequency in GHz plus 0, 90, 180 and 270."""
    monkeypatch.chdir(tmp_path)
    rows = [f"{state},{ghz},-20,5,-0.5,{90 * state + ghz}" for state in range(4) for ghz in (20, 30)]
    Path("sweep.csv").write_text("\n".join(["bias,f (GHz),S11 (dB),S11 (deg),S21 (dB),S21 (deg)", *rows]))


def settings(*overrides):
    return parse(RunSettings, compose("run", ["sim2.cell.path=sweep.csv", *overrides]))


def first_phase(run):
    return math.degrees(run.sim2.cell.table.phases[0])


def test_a_run_and_each_point_of_a_study_use_their_own_carrier():
    assert first_phase(settings("system.carrier_hz=24e9")) == pytest.approx(24)
    with pytest.raises(InputError, match=r"sim2.cell: sweep.csv: .*carrier is 31 GHz"):
        settings("system.carrier_hz=31e9")
    study = Variations(parse(StudySettings, compose("reproduce", ["sim2.cell.path=sweep.csv"])))
    assert first_phase(study.apply({"system.carrier_hz": 22e9})) == pytest.approx(22)


def test_a_fit_belongs_to_the_states_and_not_to_how_they_were_named():
    named = settings("sim2.cell.phase_column='S21 (deg)'", "sim2.cell.amplitude_column=4")
    assert modulator_traits(named) == modulator_traits(settings())
