"""These tests play a policy step by step against markets, in the paper's model of a job."""

import math

from hypothesis import given, settings
from hypothesis import strategies as st

from airflow_skynomad.markets.synthetic import synthetic_market
from airflow_skynomad.policy.history import Seen, observe
from airflow_skynomad.policy.model import Mode, Running
from airflow_skynomad.policy.paper.policy import Paper
from tests.policy.situations import on_demand, situation, spot

STEP = 1 / 6


def play(market, *, work, deadline, cold_start=0.1, save_every=0.0, spot_speed=1.0, start=0.0):
    """Return the hour at which the job ends, and the offers that it ran on."""
    offers = [spot(name, z.spot_usd_per_hour(0), speed=spot_speed) for name, z in market.items()]
    offers += [on_demand(name, z.on_demand_usd_per_hour) for name, z in market.items()]
    job = {"work": work, "deadline": deadline, "cold_start": cold_start, "step": STEP}
    now = progress = saved = 0.0
    running, history, used = None, {}, []

    def is_up(offer):
        if offer.mode is Mode.ON_DEMAND:
            return True
        has_capacity = market[offer.zone.name].has_capacity((start + now) * 3600)
        seen = Seen.AVAILABLE if has_capacity else Seen.UNAVAILABLE
        history[offer.zone] = observe(history.get(offer.zone, ()), seen, now)
        return has_capacity

    while now < 2 * deadline:
        if running and not is_up(running.offer):
            running, progress = None, saved
        state = {"progress": progress, "saved": saved, "running": running, "history": history}
        decision = Paper().decide(situation(offers, now=now, **state, **job))
        for choice in decision.attempts:
            if choice.offer is None or is_up(choice.offer):
                running = choice.offer and Running(choice.offer, cold_start, decision.safety_net)
                used += [choice.offer] if choice.offer else []
                progress = saved
                break
        if running:
            offer, cold_left = running.offer, running.cold_start_left_hours
            if (hours_needed := cold_left + (work - progress) / offer.speed) <= STEP + 1e-9:
                return now + hours_needed, used
            progress += max(0.0, STEP - cold_left) * offer.speed
            saved = progress if progress - saved >= save_every else saved
            running = Running(offer, max(0.0, cold_left - STEP), running.is_safety_net)
        now += STEP
    return math.inf, used


@settings(derandomize=True, max_examples=120, deadline=None, database=None)
@given(
    seed=st.integers(0, 10_000),
    choppiness=st.sampled_from([1, 5, 25]),
    scarcity=st.sampled_from([1, 10, 1000]),
    spare_hours=st.floats(0.01, 8),
    cold_start=st.sampled_from([0, 0.1, 0.7]),
    save_every=st.sampled_from([0, 1, math.inf]),
    spot_speed=st.sampled_from([0.5, 1, 2]),
)
def test_a_feasible_deadline_is_met(seed, choppiness, scarcity, spare_hours, **job):
    market = synthetic_market(seed, num_zones=3, days=1, choppiness=choppiness, scarcity=scarcity)
    deadline = 10 + job["cold_start"] + spare_hours
    finished, _ = play(market, work=10, deadline=deadline, **job)
    assert finished <= deadline + 1e-6


def test_the_default_market_moves_a_job_between_regions_on_spot():
    for start in (0, 1, 2):
        _, used = play(synthetic_market(), work=20, deadline=30, start=start)
        assert [(o.zone.name, o.mode) for o in used[:2]] == [
            ("north-1a", Mode.SPOT),
            ("east-1a", Mode.SPOT),
        ]
