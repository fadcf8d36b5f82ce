from dataclasses import replace

import pytest

from airflow_skynomad.policy.model import Decision, Running
from airflow_skynomad.scheduler.decide.cached_policy import CachedPolicy
from tests.policy.situations import on_demand, situation, spans, spot

SPOT, FALLBACK = spot("west1a", 1.0), on_demand("west1a", 5.0)
FIRST = situation([SPOT, FALLBACK], deadline=10.3)


class Steady:
    def decide(self, situation):
        return Decision(stands_hours=0.2)


@pytest.mark.parametrize(
    ("change", "is_asked"),
    [
        ({"now_hours": 0.05}, False),
        ({"now_hours": 0.15}, True),  # The slack has run out.
        ({"now_hours": 0.25, "progress_hours": 1, "saved_hours": 1}, True),
        ({"offers": [spot("west1a", 2.0), FALLBACK]}, True),
        ({"running": Running(SPOT)}, True),
        ({"history": {SPOT.zone: spans("0-")}}, True),
    ],
)
def test_a_decision_stands_until_its_time_is_up_or_there_is_news(change, is_asked):
    decider = CachedPolicy(Steady())
    decider.decide(FIRST)
    assert decider.decide(replace(FIRST, **change))[1] == is_asked
