"""A plan's simulations sleep through times in which nothing can change."""

from dataclasses import replace

import pytest

from airflow_skynomad.clouds.interface import Timing
from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.simulate import simulate

HOUR = 3600


def job(dry_hours):
    """Four hours of work, due in twelve. It asks a dry zone again at every poll."""
    counts = (0,) * 6 * dry_hours + (1,) * 200
    market = {"a": ZoneTrace("a", "r", "local", 600.0, 4.0, counts, ((0.0, 1.0),))}
    timing = Timing(retry_seconds=1.0)
    return Case(market, 4 * HOUR, 12 * HOUR, poll_seconds=30, timing=timing, stride_seconds=HOUR)


def test_a_dry_zone_is_asked_far_less_often_and_its_return_is_not_missed():
    quick, exact = (simulate(c, "forecast") for c in (job(3), replace(job(3), stride_seconds=0)))
    assert 4 * len(quick.probes) < len(exact.probes)
    assert quick.stints[0].from_seconds == pytest.approx(3 * HOUR, abs=60)
    assert quick.cost_usd == pytest.approx(4.1, abs=0.05)


def test_it_does_not_sleep_past_the_safety_net():
    report = simulate(job(20), "forecast")
    assert (report.deadline_met, report.cost_usd) == (True, pytest.approx(16.4, abs=0.05))
