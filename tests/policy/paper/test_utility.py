import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airflow_skynomad.policy.paper.policy import Paper
from airflow_skynomad.policy.paper.utility import utility, value_of_progress
from tests.policy.situations import on_demand, situation, spot, tried

OFFERS = [spot("east-a", 1), on_demand("east-a", 4), on_demand("west-a", 3)]
quick = settings(derandomize=True, max_examples=60, deadline=None, database=None)
shares = st.floats(0.01, 0.9)
hours = st.floats(1, 1000)
ratios = st.floats(1.1, 5)


def value(work, deadline, now, progress, offers=OFFERS):
    shown = situation(offers, work=work, deadline=deadline, now=now, progress=progress)
    return value_of_progress(shown)


def test_the_papers_worked_example():
    offer = spot("us-east-2c", 1.81, egress=2)
    assert utility(offer, 4, value_per_hour=2.6, cold_start_hours=0.1) == pytest.approx(0.225)


def test_on_demand_nets_the_value_less_its_price():
    assert utility(on_demand("east-a", 3, egress=50), math.inf, 5, 0.1) == 2


def test_a_life_shorter_than_the_cold_start_earns_nothing():
    assert utility(spot("east-a", 1, egress=0.1), 0.05, 100, 0.1) == pytest.approx(-3)
    assert utility(spot("east-a", 1), 0, 100, 0.1) == -math.inf


def test_a_faster_machine_earns_more():
    assert utility(spot("east-a", 1, speed=2), 1, 3, 0.5) == 2


def test_behind_schedule_progress_is_worth_more_than_on_demand():
    # Pressure is 8/10 against an average of 2/10.
    assert value(work=10, deadline=20, now=10, progress=2) == pytest.approx(12)


def test_before_any_progress_the_planned_rate_stands_in():
    assert value(10, 20, now=0, progress=0) == 3
    assert value(10, 20, now=5, progress=0) == pytest.approx(4)


def test_a_job_resumed_at_time_zero_has_a_finite_value():
    assert value(10, 20, now=0, progress=5) == 1.5


def test_value_is_anchored_on_the_price_of_work_rather_than_of_time():
    assert value(10, 20, 0, 0, [*OFFERS, on_demand("fast-a", 5, speed=2)]) == 2.5


def test_at_the_deadline_progress_is_beyond_price():
    assert value(10, 20, now=20, progress=5) == math.inf


@quick
@given(hours, ratios, shares)
def test_on_schedule_spot_is_taken_and_on_demand_is_not(work, ratio, share):
    deadline, now, progress = work * ratio, work * ratio * share, work * share
    shown = situation(
        OFFERS, work=work, deadline=deadline, now=now, progress=progress, cold_start=0.001
    )
    assert value_of_progress(shown) == pytest.approx(3)
    assert tried(Paper().decide(shown)) == [OFFERS[0]]


@quick
@given(hours, ratios, shares, shares, shares)
def test_value_rises_with_deadline_pressure(work, ratio, elapsed, done, share):
    deadline, now = work * ratio, work * ratio * elapsed
    assert value(work, deadline, now, work * done * share) > value(work, deadline, now, work * done)


@quick
@given(hours, ratios, shares, shares, st.floats(0.01, 100))
def test_value_does_not_depend_on_the_scale_of_time(work, ratio, elapsed, done, scale):
    times = (work, work * ratio, work * ratio * elapsed, work * done)
    assert value(*(time * scale for time in times)) == pytest.approx(value(*times))
