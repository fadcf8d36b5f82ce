import json

import pytest

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.simulation.suite import load_suite

NIGHTLY = {"id": "nightly", "trace": "trace", "work_seconds": 600, "deadline_seconds": 1200}


@pytest.fixture
def suite(tmp_path):
    (trace := tmp_path / "trace").mkdir()
    (trace / "prices.csv").write_text(
        "cloud,region,zone,from_second,spot_usd_per_hour,on_demand_usd_per_hour\n"
        "aws,r,long,0,1,3\naws,r,short,0,1,3\n"
    )
    for zone, ticks in (("long", 6), ("short", 3)):
        counts = {"metadata": {"gap_seconds": 600}, "data": [1] * ticks}
        (trace / f"{zone}.json").write_text(json.dumps(counts))

    def write(*scenarios):
        (tmp_path / "suite.json").write_text(json.dumps({"scenarios": scenarios}))
        return tmp_path / "suite.json"

    return write


def test_each_start_is_a_job_and_fields_left_out_are_the_operators_defaults(suite):
    gang = NIGHTLY | {"id": "gang", "zones": ["long"], "start_seconds": [0, 2400], "num_nodes": 4}
    cases = load_suite(suite(NIGHTLY, gang))
    assert [(c.scenario, c.start_seconds, c.num_nodes, list(c.market)) for c in cases] == [
        ("nightly", 0, 1, ["long", "short"]),
        ("gang", 0, 4, ["long"]),
        ("gang", 2400, 4, ["long"]),
    ]
    assert {(c.cold_start_seconds, c.checkpoint_gb, c.probe_seconds) for c in cases} == {
        (360, 0, 7200)
    }


def test_work_is_exact_unless_a_scenario_says_what_the_job_really_needs(suite):
    field = NIGHTLY | {"id": "field", "start_seconds": [0, 60], "actual_work_seconds": [540, 660]}
    cases = load_suite(suite(NIGHTLY, field))
    assert [(c.needed_seconds, c.work_error) for c in cases] == [(600, 0), (540, 0.15), (660, 0.15)]


def test_a_scenario_may_say_how_its_job_saves_and_reports(suite):
    habits = {"save_every_seconds": 200, "saves_on_stop": False, "reports_progress": True}
    habits |= {"save_seconds": 10, "checkpoint_interval_seconds": 150}
    [case] = load_suite(suite(NIGHTLY | habits))
    assert {name: getattr(case, name) for name in habits} == habits
    # It saves three times, and the policy is told its length with those saves.
    assert (case.told_work_seconds, case.uninterrupted_seconds) == (630, 360 + 630)


BAD_FIELDS = {
    'saves_on_stop is "no". Write true or false': {"saves_on_stop": "no"},
    "save_every_seconds is 0": {"save_seconds": 1, "save_every_seconds": 0},
    "between two saves must be 1s or more": {"save_seconds": 1, "save_every_seconds": 0.01},
    "needs the time that a save takes": {"save_every_seconds": 60},
    "'checkpoint_gbs' is not a field. Did you mean 'checkpoint_gb'": {"checkpoint_gbs": 1},
    'work_seconds is "8h". Write a number above 0': {"work_seconds": "8h"},
    "work_seconds is 0": {"work_seconds": 0},
    "deadline_seconds is NaN": {"deadline_seconds": float("nan")},
    "checkpoint_gb is true": {"checkpoint_gb": True},
    "num_nodes is 1.5": {"num_nodes": 1.5},
    "a start is -1": {"start_seconds": [-1]},
    "start_seconds is 0. Write a list": {"start_seconds": 0},
    "the same start twice": {"start_seconds": [0, 0]},
    "trace holds the invisible character U.00A0": {"trace": "my\xa0trace"},
    "a zone is 7": {"zones": [7]},
    "no zone 'lnog'. Did you mean 'long'": {"zones": ["lnog"]},
    "absent cannot be listed": {"trace": "absent"},
    "passes its end by 1s: zone 'short' lasts 30m": {"start_seconds": [0, 601]},
    "passes its end by 6m": {"work_seconds": 1800},
    "passes its end by 7m": {"actual_work_seconds": [1860]},
    "actual_work_seconds has 2 numbers for 1 starts": {"actual_work_seconds": [600, 600]},
    "one of actual_work_seconds is 0": {"actual_work_seconds": [0]},
    "sold_out_percent is 101": {"sold_out_percent": 101},
    "refusal_seconds is -1": {"refusal_seconds": -1},
    "poll_seconds is 0": {"poll_seconds": 0},
}


@pytest.mark.parametrize("cause", BAD_FIELDS)
def test_a_bad_field_is_refused_with_the_file_scenario_and_cause(suite, cause):
    with pytest.raises(BadArgument, match=rf"suite\.json, scenario 'nightly': .*{cause}"):
        load_suite(suite(NIGHTLY | BAD_FIELDS[cause]))


BAD_SCENARIOS = {
    "has no list of scenarios": [],
    "scenario 2: it is not an object": [NIGHTLY, "weekly"],
    "scenario 1: it lacks id": [{"trace": "trace"}],
    "scenario 'nightly': an earlier scenario has the same id": [NIGHTLY, NIGHTLY],
}


@pytest.mark.parametrize("cause", BAD_SCENARIOS)
def test_a_bad_list_of_scenarios_is_refused(suite, cause):
    with pytest.raises(BadArgument, match=rf"suite\.json,? {cause}"):
        load_suite(suite(*BAD_SCENARIOS[cause]))
