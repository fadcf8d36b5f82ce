"""The job here has ten hours of work due in twenty, so an even pace is half an hour an hour."""

from dataclasses import replace

import pytest

from airflow_skynomad.policy.baselines.uniform import UniformByAvailability, availability
from airflow_skynomad.policy.model import Running
from airflow_skynomad.policy.registry import load_policy
from tests.policy.situations import on_demand, situation, spans, spot, tried, zone

W1, W2, E1 = spot("west-1", 3.0), spot("west-2", 2.0), spot("east-1", 1.0)
W1_OD, W2_OD, E1_OD = on_demand("west-1", 9.0), on_demand("west-2", 9.0), on_demand("east-1", 8.0)
OFFERS = [W1, W2, E1, W1_OD, W2_OD, E1_OD]
NO_SLACK = {"now": 9.9, "progress": 0.0}


def attempts(name, offers=OFFERS, **facts):
    return tried(load_policy(name).decide(situation(offers, **facts)))


def test_up_waits_for_spot_in_the_first_zone_while_on_pace():
    assert attempts("up", now=4, progress=2) == [W1]


def test_up_behind_pace_takes_on_demand_at_home_before_a_cheaper_one_elsewhere():
    assert attempts("up", now=4, progress=1.9) == [W1, W1_OD, E1_OD, W2_OD]


def test_up_leaves_on_demand_only_two_cold_starts_ahead_of_pace():
    # At hour 4.2 the line is at 2.1.
    assert attempts("up", now=4, progress=2.09, running=Running(W1_OD)) == []
    assert attempts("up", now=4, progress=2.11, running=Running(W1_OD)) == [W1, None]


def test_a_zone_with_no_on_demand_borrows_the_safety_net_of_another():
    assert attempts("up", [W1, E1, E1_OD], **NO_SLACK) == [E1_OD, W1]


@pytest.mark.parametrize("name", ["up", "up-s", "sagemaker-spot", "spot-only"])
def test_a_dear_spot_machine_is_kept_even_behind_pace(name):
    assert attempts(name, now=6, progress=1, running=Running(W1)) == []


def test_up_s_tries_the_cheapest_first_and_the_region_that_it_lost_last():
    policy, fresh = load_policy("up-s"), situation(OFFERS)
    assert tried(policy.decide(fresh)) == [E1, W2, W1]
    assert tried(policy.decide(replace(fresh, last_zone=E1.zone))) == [W2, W1, E1]
    offers = [spot("west-1", 1.0), W2, spot("east-1", 3.0)]
    assert tried(policy.decide(replace(fresh, offers=offers, last_zone=W1.zone)))[0] == offers[2]


@pytest.mark.parametrize(
    ("seen", "share"),
    [
        ("", 1.0),
        ("8- 10+", 1 / 2),
        ("0- 2+ 4+ 6- 8+ 10+", 4 / 5),
        ("0+ 2- 4- 6- 8- 10-", 0.0),
        ("0+ 5x", 1.0),
        ("0+ 10+ 10.4-", 1.0),
    ],
)
def test_availability_is_the_share_of_the_last_five_probes(seen, share):
    shown = situation(OFFERS, now=10.5, last_probe=10, history={zone("west-1"): spans(seen)})
    assert availability(shown, zone("west-1")) == share


def test_a_longer_window_remembers_an_older_drought():
    history = {W1.zone: spans("0- 2- 4+ 6+ 8+ 10+ 12+"), W2.zone: spans("0+ 12+")}
    shown = situation([W1, W2], now=12, progress=7, last_probe=12, history=history)
    assert tried(UniformByAvailability().decide(shown)) == [W1, W2]  # Both 5 of 5.
    assert tried(UniformByAvailability(rounds=7).decide(shown)) == [W2, W1]  # 7 and 5 of 7.


def test_up_a_ranks_by_availability_and_up_ap_by_availability_over_price():
    history = {
        W1.zone: spans("0+ 2+ 4+ 6+ 8+"),  # 1.0, over $3: 0.33
        W2.zone: spans("0- 2+ 4+ 6+ 8+"),  # 0.8, over $2: 0.40
        E1.zone: spans("0- 2- 4- 6- 8+"),  # 0.2, over $1: 0.20
    }
    assert attempts("up-a", now=8, progress=5, history=history) == [W1, W2, E1]
    assert attempts("up-ap", now=8, progress=5, history=history) == [W2, W1, E1]


def test_up_ap_leaves_running_spot_only_for_a_better_zone_last_seen_with_capacity():
    history = {
        W1.zone: spans("0+ 8+"),  # 0.33
        W2.zone: spans("0- 2+ 4+ 6+ 8+"),  # 0.40
        E1.zone: spans("0+ 2+ 4+ 6+ 8-"),  # 0.80, but dry now
    }
    facts = {"now": 8, "progress": 5, "history": history, "running": Running(W1)}
    assert attempts("up-ap", **facts) == [W2]
    assert attempts("up-a", **facts) == []


def test_sagemaker_spot_stays_in_the_first_region_until_the_safety_net():
    assert attempts("sagemaker-spot", now=9, progress=0) == [W1, W2]
    assert attempts("sagemaker-spot", **NO_SLACK) == [W1_OD, W2_OD, E1_OD, W2, W1]


def test_spot_only_takes_no_on_demand_even_past_the_deadline():
    assert attempts("spot-only", now=30) == [E1, W2, W1]


def test_on_demand_takes_the_cheapest_and_keeps_it():
    assert attempts("on-demand") == [E1_OD, W1_OD, W2_OD]
    assert attempts("on-demand", now=1, progress=1, running=Running(W1_OD)) == []
