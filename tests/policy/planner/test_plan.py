"""Ten hours of work, with a cold start of six minutes and no other reserve."""

import math
from dataclasses import replace

import pytest

from airflow_skynomad.policy import Choice, Decision, forced_decision
from airflow_skynomad.policy.forecast import Forecast
from airflow_skynomad.policy.model import Capacity, Running
from airflow_skynomad.policy.planner.conditions import Conditions, Faults
from airflow_skynomad.policy.planner.plan import plan
from airflow_skynomad.policy.registry import POLICY_NAMES, load_policy
from tests.policy.situations import on_demand, situation, spans, spot, tried

SPOT, FALLBACK = spot("west1a", 1.0), on_demand("west1a", 5.0)
OFFERS = [SPOT, FALLBACK]
GUARDED = [name for name in POLICY_NAMES if name != "spot-only"]


class Waits:
    def decide(self, situation):
        return Decision(reason="it would rather not", stands_hours=0.2)


def saving_every(hours, seen, **job):
    return replace(seen, job=replace(seen.job, save_interval_hours=hours, **job))


@pytest.mark.parametrize("name", GUARDED)
def test_the_safety_net_decides_for_every_built_in_policy(name):
    made = plan(situation(OFFERS, now=9.85), load_policy(name))
    assert (tried(made), made.is_safety_net, made.is_deadline_ignored) == (
        OFFERS[::-1],
        True,
        False,
    )


def test_a_users_policy_is_obeyed_even_when_it_ignores_the_deadline():
    early, late = (plan(situation(OFFERS, now=now), Waits()) for now in (9, 9.85))
    assert (tried(late), late.reason) == ([], "it would rather not")
    assert (early.is_deadline_ignored, late.is_deadline_ignored) == (False, True)


def test_a_users_policy_is_shown_every_spot_offer_however_seldom_the_job_saves():
    class TakesSpot:
        def decide(self, situation):
            return forced_decision(situation) or Decision([Choice(situation.offers[0], "first")])

    assert tried(plan(saving_every(5, situation(OFFERS, deadline=12)), TakesSpot())) == [SPOT]


def test_the_safety_net_tries_every_on_demand_offer_before_spot_and_a_short_block():
    resting = on_demand("east1a", 4.0)
    block = replace(on_demand("south1a", 0.0), capacity=Capacity("block", "b"), leave_by_hours=12)
    known = Conditions(Faults(resting_zones={resting.zone}))
    made = plan(situation([*OFFERS, resting, block], now=9.85), Forecast(), known)
    assert tried(made) == [FALLBACK, resting, SPOT, block]


@pytest.mark.parametrize("name", [name for name in GUARDED if name != "on-demand"])
@pytest.mark.parametrize(("deadline", "has_room"), [(12.19, False), (12.21, True)])
def test_no_spot_machine_is_launched_that_could_not_reach_a_save(name, deadline, has_room):
    # It takes a cold start, two hours of work, and the reserve of another cold start.
    made = plan(saving_every(2, situation(OFFERS, deadline=deadline)), load_policy(name))
    assert (SPOT in tried(made), made.is_safety_net) == (has_room, False)
    assert has_room or tried(made) == [FALLBACK]


def test_a_fast_spot_machine_may_reach_a_save_where_a_slow_one_would_not():
    fast = spot("east1a", 2.5, speed=2.0)
    made = plan(saving_every(2, situation([*OFFERS, fast], deadline=11.5)), Forecast())
    assert (fast in tried(made), SPOT in tried(made)) == (True, False)


def test_the_end_of_the_job_is_as_good_as_a_save():
    seen = saving_every(4, situation(OFFERS, now=15, progress=8))
    assert tried(plan(seen, Forecast()))[0] == SPOT


def test_without_on_demand_spot_is_taken_however_seldom_the_job_saves():
    assert tried(plan(saving_every(5, situation([SPOT], deadline=12)), Forecast())) == [SPOT]


@pytest.mark.parametrize(("evictions", "leaves"), [(1, True), (2, False)])
def test_a_job_that_is_taken_off_spot_twice_stays_on_on_demand(evictions, leaves):
    seen = situation(OFFERS, running=Running(FALLBACK, is_safety_net=True))
    assert bool(tried(plan(seen, Forecast(), Conditions(evictions=evictions)))) == leaves


@pytest.mark.parametrize(("ends_at", "is_taken"), [(5, False), (15, True)])
def test_it_then_leaves_on_demand_only_for_a_reservation_that_lasts(ends_at, is_taken):
    block = replace(
        FALLBACK, usd_per_hour=0, capacity=Capacity("block", "b"), leave_by_hours=ends_at
    )
    seen = situation([*OFFERS, block], running=Running(FALLBACK, is_safety_net=True))
    assert tried(plan(seen, Forecast(), Conditions(evictions=2))) == [block] * is_taken


@pytest.mark.parametrize(
    ("known", "now", "attempts"),
    [
        (Conditions(blocked_pools={FALLBACK.pool}), 9.85, [SPOT]),
        (Conditions(contested_pools={FALLBACK.pool}), 9.85, [FALLBACK, SPOT]),
        (Conditions(contested_pools={SPOT.pool}), 0, []),
        (Conditions(can_resume=False), 9.85, []),
    ],
)
def test_what_cannot_be_asked_now_is_wanted_but_not_attempted(known, now, attempts):
    made = plan(situation(OFFERS, now=now), Forecast(), known)
    assert tried(made) == attempts
    assert SPOT in [choice.offer for choice in made.wanted]


def test_a_machine_is_given_up_as_its_reservation_ends():
    block = replace(on_demand("west1a", 0.0), capacity=Capacity("block", "b"), leave_by_hours=3)
    before, at_end = (
        plan(situation(OFFERS, now=now, progress=now, running=Running(block)), Forecast())
        for now in (2.9, 3)
    )
    assert (before.pause, at_end.pause) == (None, Choice(None, "reservation b is about to end"))


@pytest.mark.parametrize(
    ("change", "is_asked"),
    [
        ({"now_hours": 0.05}, False),
        ({"now_hours": 0.15}, True),  # The room has run out.
        ({"now_hours": 0.25, "progress_hours": 1, "saved_hours": 1}, True),
        ({"progress_hours": 1, "saved_hours": 1}, True),  # A machine has saved as it stopped.
        ({"offers": [spot("west1a", 2.0), FALLBACK]}, True),
        ({"running": Running(SPOT)}, True),
        ({"history": {SPOT.zone: spans("0-")}}, True),
    ],
)
def test_an_answer_stands_until_its_time_is_up_or_there_is_news(change, is_asked):
    seen = situation(OFFERS, deadline=10.3)
    first = plan(seen, Waits())
    second = plan(replace(seen, **change), Waits(), last=first)
    assert (second.answer is not first.answer) == is_asked


@pytest.mark.parametrize(
    ("deadline", "interval", "guaranteed", "shared", "uncovered"),
    [
        # The free time is the window less 10.2 hours, and the whole overrun is 1.5.
        (15.0, 0, 1.5, 0, 0),  # Three hours are left for three intervals of the usual hour.
        (14.2, 0, 1.0, 0.5, 0),
        (13.0, 0, 0.75, 0.75, 0),  # Half of the overrun is never lent.
        (13.0, 0.25, 1.5, 0, 0),
        (12.3, 0.25, 1.35, 0.15, 0),
        (12.4, 0.5, 1.0, 0.5, 0),  # A job never has more than an interval unsaved.
        (13.0, math.inf, 1.5, 0, 0),  # No loan would bring this job to a save.
        (11.4, 0, 0.6, 0.1, 0.8),
    ],
)
def test_a_tight_window_lends_part_of_the_overrun_to_unsaved_work(
    deadline, interval, guaranteed, shared, uncovered
):
    seen = saving_every(interval, situation(OFFERS, deadline=deadline), overrun_hours=1.5)
    job = plan(seen, Forecast()).situation.job
    found = job.overrun_hours, job.shared_hours, job.uncovered_hours
    assert found == pytest.approx((guaranteed, shared, uncovered))


def test_time_that_is_lent_to_unsaved_work_is_not_spent_on_waiting():
    seen = saving_every(0.5, situation(OFFERS, deadline=12.4), overrun_hours=1.5)
    known = Conditions(margins=plan(seen, Forecast()).view.margins, error_hours=1.5)

    def is_net(**state):
        return plan(replace(seen, **state), Forecast(), known).is_safety_net

    # With the whole overrun kept, 0.7 hours are free. Half an hour more is lent.
    assert (is_net(now_hours=0.69), is_net(now_hours=0.71)) == (False, True)
    working = {"running": Running(SPOT), "progress_hours": 0.4}
    assert (is_net(now_hours=1.29, **working), is_net(now_hours=1.31, **working)) == (False, True)
