import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airflow_skynomad.policy.model import Running
from airflow_skynomad.policy.paper.policy import Paper
from airflow_skynomad.policy.planner.plan import zones_to_probe
from tests.policy.situations import on_demand, situation, spans, spot, tried, zone


def knowing(**hours):
    return Paper(predict_lifetime=lambda _, where: hours[where.name])


def test_the_papers_first_decision():
    offers = [spot("us-east-2c", 1.81, egress=2), on_demand("us-west-2c", 2.6)]
    (choice,) = Paper().decide(situation(offers)).attempts
    assert (choice.offer, choice.lifetime_hours) == (offers[0], 4)
    assert choice.utility == pytest.approx(0.225)


def test_attempts_are_ranked_by_utility_and_not_by_price():
    brief, far, steady, dear = spot("a", 1), spot("b", 1.2, egress=4), spot("c", 1.5), spot("d", 4)
    shown = situation([brief, far, steady, dear, on_demand("a", 4)])
    decision = knowing(a=0.2, b=4, c=10, d=10).decide(shown)
    assert tried(decision) == [steady, far, brief]
    assert [choice.utility for choice in decision.attempts] == pytest.approx([2.46, 1.7, 1])


def test_a_volatile_zone_loses_to_a_dearer_calm_one():
    offers = [spot("a", 1), spot("b", 1.3), on_demand("a", 4)]
    history = {zone("a"): spans("0+ 0.1- 0.2+ 0.35- 0.4+ 0.6- 0.7+ 0.75-"), zone("b"): spans("0+")}
    shown = situation(offers, now=1, progress=0.5, history=history)
    assert tried(Paper().decide(shown)) == [offers[1], offers[0]]


def test_behind_schedule_on_demand_follows_spot_with_the_nearest_first():
    offers = [on_demand("b", 3, egress=1), on_demand("a", 3), spot("a", 1)]
    decision = Paper().decide(situation(offers, now=10, progress=4))
    assert tried(decision) == offers[::-1]
    assert not decision.safety_net
    assert decision.attempts[1].lifetime_hours is None


def test_ahead_of_schedule_a_dear_machine_is_given_up_unless_a_cheap_one_launches():
    # V = 4 * (2/12) / (8/8) = 0.67. Zone c beats the running machine but not waiting.
    offers = [spot("a", 2), spot("b", 0.3), spot("c", 1), on_demand("a", 4)]
    shown = situation(offers, now=8, progress=8, running=Running(offers[0]))
    assert tried(Paper().decide(shown)) == [offers[1], None]


@pytest.mark.parametrize("scale", [0.001, 1, 1000])
@pytest.mark.parametrize(("price", "moves"), [(1.91, False), (1.89, True)])
def test_a_move_must_save_a_twentieth_at_any_scale_of_prices(price, moves, scale):
    offers = [spot("a", 2 * scale), spot("b", price * scale), on_demand("a", 4 * scale)]
    decision = knowing(a=math.inf, b=math.inf).decide(
        situation(offers, now=2, progress=1, running=Running(offers[0]))
    )
    assert tried(decision) == ([offers[1]] if moves else [])


def test_a_move_says_what_it_saves():
    offers = [spot("a", 2), spot("b", 1, egress=2), on_demand("a", 4)]
    shown = situation(offers, now=2, progress=1, running=Running(offers[0]))
    assert [choice.reason for choice in Paper().decide(shown).attempts] == ["saves $0.40/h"]


@pytest.mark.parametrize(("cold_start_left", "moves"), [(0, False), (0.5, True)])
def test_the_running_machine_pays_no_egress_and_only_the_rest_of_its_cold_start(
    cold_start_left, moves
):
    # Staying nets 4 - 2 = 2 once warm and 1 when cold. Moving nets 3 - 1.5.
    offers = [spot("a", 2, egress=100), spot("b", 1.5), on_demand("a", 4)]
    shown = situation(offers, cold_start=0.5, running=Running(offers[0], cold_start_left))
    assert tried(knowing(a=2, b=2).decide(shown)) == ([offers[1]] if moves else [])


def test_the_running_machine_is_judged_at_todays_price():
    offers = [spot("a", 3), spot("b", 2), on_demand("a", 4)]
    shown = situation(offers, running=Running(spot("a", 1)))
    assert tried(Paper().decide(shown)) == [offers[1]]


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.floats(0.1, 4), st.floats(0.1, 4), st.floats(0, 5), st.floats(0.01, 20), st.floats(1, 8))
def test_a_proactive_move_earns_back_its_egress(here, there, egress, lifetime, progress):
    offers = [spot("a", here), spot("b", there, egress), on_demand("a", 4)]
    shown = situation(offers, now=8, progress=progress, running=Running(offers[0]))
    moves = offers[1] in tried(knowing(a=5, b=lifetime).decide(shown))
    assert not moves or egress <= (here - there) * (lifetime - 0.1)


def test_without_on_demand_the_job_never_waits():
    offers = [spot("a", 2), spot("b", 1)]
    far_ahead = {"now": 9, "progress": 9}
    assert tried(Paper().decide(situation(offers, **far_ahead))) == offers[::-1]
    assert tried(Paper().decide(situation(offers, running=Running(offers[1]), **far_ahead))) == []


def test_the_reason_for_waiting_does_not_change_with_time():
    offers = [spot("a", 3), on_demand("a", 4)]
    reasons = {Paper().decide(situation(offers, now=now, progress=8)).reason for now in (8, 9, 10)}
    assert reasons == {"no offer is worth its price yet"}


@pytest.mark.parametrize(("last_probe", "is_due"), [(None, True), (1.1, False), (1, True)])
def test_spot_zones_are_probed_every_interval(last_probe, is_due):
    offers = [spot("a", 1), spot("b", 1), on_demand("c", 4)]
    probes = Paper().probes(situation(offers, now=3, last_probe=last_probe))
    assert probes == ([zone("a"), zone("b")] if is_due else [])


def test_only_our_own_spot_machine_replaces_a_probe():
    offers = [spot("a", 1), spot("b", 1), on_demand("a", 4)]
    assert Paper().probes(situation(offers, running=Running(offers[0]))) == [zone("b")]
    assert Paper().probes(situation(offers, running=Running(offers[2]))) == [zone("a"), zone("b")]


def test_nothing_is_probed_once_no_choice_is_left():
    offers = [spot("a", 1), on_demand("a", 4)]
    assert zones_to_probe(situation(offers), Paper()) == [offers[0].zone]
    assert zones_to_probe(situation(offers, now=9.9), Paper()) == []
    on_the_net = situation(offers, running=Running(offers[1], is_safety_net=True))
    assert zones_to_probe(on_the_net, Paper()) == []
