"""Ten hours at $10 on on-demand cost $101 with the cold start, so spot may lose $10.10."""

from dataclasses import replace

import pytest

from airflow_skynomad.policy.forecast import Forecast
from airflow_skynomad.policy.forecast.limit import affordable
from airflow_skynomad.policy.model import Baseline, Running
from tests.policy.situations import on_demand, situation, spot, tried

CHEAP, DEAR, FALLBACK = spot("west1a", 2.0), spot("west1b", 4.0), on_demand("west1a", 10.0)


def after(spent, *, interval=1.0, offers=(CHEAP, DEAR, FALLBACK), job=None, **facts):
    seen = situation(list(offers), deadline=40, **facts)
    job = replace(seen.job, save_interval_hours=interval, **(job or {}))
    return replace(seen, job=job, spent_usd=spent)


def allowed(*arguments, **facts):
    return affordable(after(*arguments, **facts), [CHEAP, DEAR])


@pytest.mark.parametrize(("spent", "offers"), [(5.6, [CHEAP, DEAR]), (5.8, [CHEAP]), (8, [])])
def test_a_launch_must_be_able_to_lose_its_cold_start_and_an_interval(spent, offers):
    # That is $2.20 on the cheap machine, and $4.40 on the dear one.
    assert allowed(spent) == offers


def test_saved_work_earns_what_it_would_have_cost_on_demand():
    assert allowed(15, progress=1) == [CHEAP, DEAR]
    assert allowed(15, progress=1, saved=0) == []


def test_the_limit_is_of_the_shortest_that_the_job_may_be():
    assert allowed(7) == [CHEAP]
    assert allowed(7, job={"least_work_hours": 8.5}) == []


@pytest.mark.parametrize("interval", [0.0, 10.0], ids=["unknown", "never"])
def test_where_the_stake_is_unknown_or_too_high_it_stops_at_half_of_the_limit(interval):
    assert allowed(5.0, interval=interval) == [CHEAP, DEAR]
    assert allowed(5.1, interval=interval) == []


def test_the_way_back_from_a_region_with_dear_on_demand_is_part_of_the_stake():
    far = spot("east1a", 1.0, egress=3.0)

    def is_allowed(far_on_demand):
        offers = [CHEAP, far, FALLBACK, on_demand("east1a", far_on_demand, egress=3.0)]
        return far in affordable(after(5, offers=offers, job={"move_usd": 3.0}), [CHEAP, far])

    assert (is_allowed(10.0), is_allowed(12.0)) == (True, False)


def test_at_the_limit_it_takes_on_demand_and_spot_only_if_that_is_refused():
    decision = Forecast().decide(after(9))
    assert tried(decision) == [FALLBACK, CHEAP, DEAR]
    assert "past its limit" in decision.attempts[0].reason


def test_without_on_demand_there_is_no_limit():
    assert allowed(500, offers=[CHEAP, DEAR]) == [CHEAP, DEAR]


def test_dear_on_demand_is_left_for_the_cheapest_once_that_pays():
    own = on_demand("west1b", 10.8)

    def moves(progress):
        seen = after(
            0, offers=[FALLBACK, own], now=progress, progress=progress, running=Running(own)
        )
        return tried(Forecast().decide(seen))

    assert (moves(1), moves(9)) == ([FALLBACK], [])


def test_what_on_demand_would_pay_too_is_no_loss():
    inputs = [replace(offer, egress_usd=12.0) for offer in (CHEAP, FALLBACK)]
    assert affordable(after(0, offers=inputs), inputs[:1]) == inputs[:1]
    too_slow = on_demand("east1a", 1.0, speed=0.2)
    assert allowed(0, offers=[CHEAP, DEAR, FALLBACK, too_slow]) == [CHEAP, DEAR]


def test_the_way_back_to_where_the_job_began_is_a_loss():
    offers = [CHEAP, replace(FALLBACK, egress_usd=5.0)]
    seen = after(4, offers=offers)
    assert affordable(seen, [CHEAP]) == [CHEAP]
    assert affordable(replace(seen, baseline=Baseline(FALLBACK.zone, 0.0)), [CHEAP]) == []
