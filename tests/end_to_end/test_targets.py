import pytest

from demo.targets import shortfalls

GOOD = {"cost_usd": 24.0, "on_demand_cost_usd": 40.0, "preemptions": 1, "migrations": 1}


def test_a_run_that_just_meets_each_target_passes():
    assert shortfalls(GOOD, machines=6) == []


@pytest.mark.parametrize(
    ("change", "machines", "text"),
    [
        ({"cost_usd": 24.1}, 3, "it saved 39.8% of the on-demand price, less than 40%"),
        ({"preemptions": 0}, 3, "it showed no preemption"),
        ({"migrations": 0}, 3, "it showed no move between regions"),
        ({}, 7, "it launched 7 machines, more than 6"),
    ],
)
def test_each_missed_target_is_named(change, machines, text):
    assert shortfalls(GOOD | change, machines) == [text]
