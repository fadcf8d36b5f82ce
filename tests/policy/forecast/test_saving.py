import math

import numpy as np
import pytest
from scipy import stats

from airflow_skynomad.policy.forecast.outlook import Outlook
from airflow_skynomad.policy.forecast.prospects import Work, prospect
from airflow_skynomad.policy.forecast.saving import save_interval_hours, waste
from airflow_skynomad.policy.model import Job, Running
from tests.policy.situations import on_demand, situation, spans, spot

SPOT, FALLBACK = spot("west1a", 1.0), on_demand("west1a", 5.0)


def interval(offer, **facts):
    return save_interval_hours(situation([SPOT, FALLBACK], running=Running(offer), **facts), 0.035)


def test_with_no_evidence_it_is_youngs_rule_for_a_young_machine():
    assert interval(SPOT) == pytest.approx(math.sqrt(2 * 0.035 * 0.6 * 5 / 2))


def test_a_zone_that_has_lasted_saves_less_often_and_a_choppy_one_more():
    def after(history):
        return interval(SPOT, now=4, progress=4, history={SPOT.zone: spans(history)})

    assert after("0+ 0.2- 1+ 1.1- 2+ 2.2- 3.9+") < interval(SPOT) < after("0+ 4+")


def test_a_machine_that_has_outlived_its_zones_short_lives_saves_less_often():
    # Two short lives and about eight hours of capacity either way.
    def after(history):
        return interval(SPOT, now=8, progress=8, deadline=900, history={SPOT.zone: spans(history)})

    old, young = after("0+ 0.1- 0.2+ 0.3- 0.4+ 8+"), after("0+ 7.6+ 7.6- 7.7+ 7.8- 7.9+ 8+")
    assert (old**2 - young**2) / (2 * 0.035) == pytest.approx(0.5 * 7.5, abs=0.1)


def test_a_job_that_saves_when_asked_loses_work_by_the_zones_pace():
    # In a life of 8 hours it saves every 0.8.
    assert waste(0.04, 8) == pytest.approx(1.5 * 0.8 / 8)


@pytest.mark.parametrize(("interval", "error"), [(0.5, 0.01), (2, 0.03), (8, 0.15)])
def test_a_job_with_its_own_pace_keeps_only_the_intervals_that_its_machine_lives_through(
    interval, error
):
    life = stats.lomax(2, scale=10)
    kept = sum(interval * life.sf(0.1 + end) for end in np.arange(interval, 8.01, interval))
    found = prospect(SPOT, Outlook(10, 4, 0, 1, None), Work(Job(8, 20, 0.1), 8, interval))
    assert found.work_hours == pytest.approx(kept, rel=error)


def test_it_saves_before_the_safety_net_would_take_the_job_away():
    assert interval(SPOT, deadline=10.335) == pytest.approx(0.335 - 0.1 - 0.035)


def test_on_demand_stops_saving_before_that_could_cost_the_deadline():
    assert interval(FALLBACK) == 2
    assert interval(FALLBACK, deadline=10.4) == math.inf


@pytest.mark.parametrize("deadline", [8.0, 7.999, 3.0])
def test_a_late_job_on_spot_still_saves_and_spends_most_of_its_time_working(deadline):
    history = {SPOT.zone: spans("0+ 1- 2+ 8+")}
    assert 0.35 < interval(SPOT, now=8, progress=5, deadline=deadline, history=history) < 1
