from dataclasses import replace

import pytest

from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.markets.synthetic import synthetic_market
from airflow_skynomad.policy import Choice, Decision
from airflow_skynomad.policy.forecast.policy import Forecast
from airflow_skynomad.policy.rules import spot_offers
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.replay import Replay
from airflow_skynomad.simulation.simulate import run_policy, simulate

HOUR = 3600


def market(counts):
    return {"a": ZoneTrace("a", "r", "c", 600, 10.0, counts, ((0.0, 1.0),))}


def test_a_preemption_takes_the_work_since_the_last_save():
    case = Case(market((1,) * 9 + (0,) + (1,) * 99), 2 * HOUR, 9 * HOUR, cold_start_seconds=600)
    report = simulate(replace(case, save_seconds=120, save_every_seconds=HOUR), "spot-only")
    # One hour is saved by 4,320 s. The second machine does the other, and needs no more saves.
    assert [(s.from_seconds, s.to_seconds) for s in report.stints] == [(0, 5400), (6000, 10_200)]


def test_the_save_before_a_move_is_not_taken_for_the_jobs_pace_of_saving():
    zones = market((1,) * 99) | {"b": ZoneTrace("b", "r", "c", 600, 10.0, (1,) * 99, ((0.0, 1.0),))}
    shown = []

    class MovesOnce(Forecast):
        def choose(self, situation):
            shown.append((situation.now_hours, situation.job.save_interval_hours))
            [offer] = [o for o in spot_offers(situation) if o.zone.name == "ab"[len(shown) > 12]]
            return Decision([Choice(offer, "told to")])

    case = Case(zones, 4 * HOUR, 9 * HOUR, cold_start_seconds=600)
    report = run_policy(replace(case, save_seconds=120, save_every_seconds=HOUR), MovesOnce())
    assert [stint.zone for stint in report.stints] == ["a", "b"]
    # It is seen to within a step of ten minutes.
    assert min(hours for at, hours in shown if at > 1.5) > 5 / 6


@pytest.mark.parametrize("seed", range(12))
def test_a_job_that_saves_when_asked_meets_its_deadline(seed):
    markets = synthetic_market(seed, num_zones=1 + seed % 3, choppiness=1 + seed, days=2)
    case = Case(markets, 8 * HOUR, (8.5 + seed / 3) * HOUR, save_seconds=60 * (1 + seed % 4))
    assert simulate(case, "forecast").deadline_met


def test_the_history_is_two_hourly_and_ends_before_the_start():
    case = Case(market((1,) * 24 + (0,) * 99), HOUR, 2 * HOUR, 8 * HOUR, history_seconds=72 * HOUR)
    [spans] = Replay(case).past().values()
    assert [(s.seen, s.first_hours, s.last_hours) for s in spans] == [
        ("available", -8, -6),
        ("unavailable", -4, -2),
    ]
