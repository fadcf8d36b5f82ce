import pytest

from airflow_skynomad.policy.model import Running
from airflow_skynomad.policy.paper.policy import Paper
from airflow_skynomad.policy.rules import fallbacks, slack_hours
from tests.policy.situations import on_demand, situation, spot, tried

SPOT, CHEAP_SPOT, ON_DEMAND = spot("a", 2), spot("b", 0.1), on_demand("a", 4)
OFFERS = [SPOT, CHEAP_SPOT, ON_DEMAND]


def decide(offers=OFFERS, **state):
    """A spot launch needs 2 * 0.5 + 0.25 + 0.125 = 1.375 h of slack. The reserve is 0.875 h."""
    return Paper().decide(situation(offers, cold_start=0.5, step=0.25, recovery=0.125, **state))


@pytest.mark.parametrize(("now", "fires"), [(8.625, False), (8.626, True)])
def test_when_idle_the_safety_net_keeps_two_cold_starts_a_step_and_a_recovery(now, fires):
    assert decide(now=now).safety_net is fires


def test_safety_net_counts_only_checkpointed_work():
    running = {"now": 12, "progress": 8, "running": Running(CHEAP_SPOT)}
    assert not decide(saved=8, **running).safety_net
    unsaved = decide(saved=2.5, **running)
    assert unsaved.safety_net
    assert tried(unsaved) == [ON_DEMAND]


def test_the_fallback_weighs_price_against_egress():
    near, far, farther = on_demand("a", 4), on_demand("b", 3, 5), on_demand("c", 2.9, 20)
    offers = [near, far, farther]
    # With 10.1 h to pay for: 40.4, 35.3 and 49.29. With 1.1 h: 4.4, 8.3 and 23.19.
    assert fallbacks(situation(offers)) == [far, near, farther]
    assert fallbacks(situation(offers, progress=9)) == [near, far, farther]


def test_spot_is_the_safety_nets_last_resort():
    dearer = on_demand("b", 5)
    decision = decide([dearer, *OFFERS], now=9)
    assert tried(decision) == [ON_DEMAND, dearer, CHEAP_SPOT, SPOT]
    assert "about $42.00 to finish" in decision.attempts[0].reason


def test_slack_is_counted_at_the_fallbacks_speed():
    offers = [spot("a", 1, speed=4), on_demand("a", 4, speed=2), on_demand("b", 3)]
    assert slack_hours(situation(offers, now=3, progress=2)) == 20 - 3 - 8 / 2


def test_a_fallback_too_slow_for_the_deadline_comes_last():
    slow, fast = on_demand("a", 1), on_demand("b", 5, speed=2)
    assert fallbacks(situation([slow, fast], now=9)) == [slow, fast]
    assert fallbacks(situation([slow, fast], now=11)) == [fast, slow]


def test_no_voluntary_move_starts_without_the_slack_to_lose_it():
    assert CHEAP_SPOT in tried(decide(now=13.5, progress=5, running=Running(SPOT)))
    pinned = decide(now=14, progress=5, running=Running(SPOT))
    assert (tried(pinned), pinned.safety_net) == ([], False)


def test_the_job_does_not_go_idle_without_slack():
    ahead = {"now": 10, "progress": 9.5, "running": Running(SPOT)}
    assert None in tried(decide(**ahead))
    assert tried(decide(saved=1, **ahead)) == []


def test_a_launch_at_the_threshold_survives_its_cold_start_and_rounding():
    now, progress, cold_start_left = 8.625, 0.0, 0.5
    assert not decide(now=now).safety_net
    while progress < 9.9:
        running = Running(SPOT, max(0.0, cold_start_left))
        assert not decide(now=now, progress=progress, running=running).safety_net
        now += 1 / 60
        cold_start_left -= 1 / 60
        progress += max(0.0, min(1 / 60, -cold_start_left))


def test_a_slow_spot_machine_is_left_when_a_loss_could_not_be_made_up():
    slow = Running(spot("a", 1, speed=0.5))
    assert not decide(now=14.125, progress=5, running=slow).safety_net
    assert tried(decide(now=14.25, progress=5.0625, running=slow)) == [ON_DEMAND]


def test_on_demand_is_not_left_for_unsaved_work():
    offers = [*OFFERS, on_demand("b", 3, speed=1.1)]
    assert tried(decide(offers, now=15, progress=6, saved=0, running=Running(ON_DEMAND))) == []


def test_on_demand_that_would_finish_late_is_left_for_a_faster_one():
    fast = on_demand("b", 9, speed=2)
    decision = decide([*OFFERS, fast], now=16.25, progress=4, running=Running(ON_DEMAND))
    assert (tried(decision), decision.safety_net) == ([fast], True)


@pytest.mark.parametrize("offer", [ON_DEMAND, SPOT])
@pytest.mark.parametrize("now", [9, 25])
def test_the_safety_nets_machine_is_kept_to_the_end(offer, now):
    assert tried(decide(now=now, progress=9, running=Running(offer, is_safety_net=True))) == []


@pytest.mark.parametrize(("now", "deadline"), [(20, 20), (25, 20), (0, 0), (0, -3)])
def test_past_the_deadline_the_answer_is_on_demand(now, deadline):
    assert tried(decide(now=now, deadline=deadline))[0] == ON_DEMAND
    assert tried(decide(now=now, deadline=deadline, running=Running(SPOT))) == [ON_DEMAND]
    assert tried(decide(now=now, deadline=deadline, running=Running(ON_DEMAND))) == []


def test_without_on_demand_a_late_job_takes_spot_and_keeps_it():
    assert tried(decide([SPOT, CHEAP_SPOT], now=15)) == [CHEAP_SPOT, SPOT]
    assert tried(decide([SPOT, CHEAP_SPOT], now=15, running=Running(SPOT))) == []


def test_finished_work_is_not_paid_for():
    assert tried(decide(now=19, progress=10, running=Running(ON_DEMAND, 0, True))) == [None]
    assert tried(decide(now=25, progress=10)) == []


def test_spot_is_not_left_for_a_slow_fallback_while_a_fast_one_has_time():
    # The slow one is cheaper and would just be in time, but without its reserve.
    offers = [SPOT, ON_DEMAND, on_demand("b", 1.9, speed=0.5)]
    decision = decide(offers, now=9.3, progress=5, running=Running(SPOT))
    assert (tried(decision), decision.safety_net) == ([], False)
