import math

import pytest

from simtorch.settings.config import compose
from simtorch.settings.schema import parse
from simtorch.studies.claims import Claim
from simtorch.studies.retests import RETESTS
from simtorch.studies.settings import StudySettings
from simtorch.studies.verdicts import Outcome, tally, tuning_table


def outcome(own, *others):
    own, *others = (Claim("It is so", "", value, above=0) for value in (own, *others))
    return Outcome(1, own, dict(zip(("no_hold", "no_warmup"), others, strict=False)))


@pytest.mark.parametrize(
    ("values", "verdict"),
    [
        ((1,), "holds"),
        ((1, 2, 3), "holds"),
        ((-1, -2), "fails"),
        ((-1, 1), "depends on tuning"),
        ((1, 1, -1), "depends on tuning"),
        ((1, [-1, 1.1]), "depends on tuning"),
        ((1, math.nan), "holds"),
        ((math.nan, 1), "not tested"),
    ],
)
def test_a_verdict_stands_only_if_every_retest_agrees(values, verdict):
    assert outcome(*values).verdict == verdict


def test_a_changed_verdict_is_counted_apart():
    outcomes = [outcome(1, 1), outcome(1), outcome(-1, -1), outcome(2, -3)]
    assert tally(outcomes) == {
        "claims": {"holds": 2, "fails": 1, "depends on tuning": 1},
        "depends_on_tuning": {"It is so": {"tuned": "holds", "no_hold": "fails"}},
    }
    assert tuning_table(outcomes).rows == [(1, "It is so", "above 0", "holds: 2", "fails: -3", None)]


@pytest.mark.parametrize(
    ("overrides", "names"),
    [
        ([], ["no_hold", "no_warmup"]),
        (["solver.sim1.uniform_share=0"], ["no_warmup"]),
        (["figures=[7]"], ["no_hold"]),
        (["figures=[7]", "solver=default"], []),
        (["scale.retest=false"], []),
    ],
)
def test_only_a_choice_that_the_study_makes_is_retested(overrides, names):
    study = parse(StudySettings, compose("reproduce", overrides))
    assert [retest.name for retest in RETESTS if retest.sweeps(study)] == names
