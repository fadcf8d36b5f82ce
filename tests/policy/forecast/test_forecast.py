from dataclasses import replace

import pytest
from scipy import integrate, stats

from airflow_skynomad.policy.forecast.outlook import Forecasts, Outlook
from airflow_skynomad.policy.forecast.policy import Forecast
from airflow_skynomad.policy.history import Seen, Span
from airflow_skynomad.policy.model import Running
from airflow_skynomad.policy.planner.plan import plan
from tests.policy.situations import on_demand, situation, spans, spot, tried, zone

CHEAP, DEAR, FALLBACK = spot("west1a", 1.0), spot("east1a", 3.0), on_demand("west1a", 5.0)
OFFERS = [CHEAP, DEAR, FALLBACK]
CHOPPY = " ".join(f"{hour / 2}+ {hour / 2 + 0.15}-" for hour in range(8))


def attempts(*arguments, **facts):
    return tried(Forecast().decide(situation(*arguments, **facts)))


def outlook(offer, *arguments, **facts):
    return Forecasts(situation(*arguments, **facts)).outlook(offer)


def test_lifetimes_follow_the_lomax_distribution():
    outlook, lomax = Outlook(6.0, 2.0, 0.0, 1.0, None), stats.lomax(2, scale=6.0)
    assert outlook.hours_within(10) == pytest.approx(integrate.quad(lomax.sf, 0, 10)[0])
    assert outlook.risk_within(10) == pytest.approx(lomax.cdf(10))


def test_a_zones_outages_tell_most_on_itself_and_more_on_its_region_than_on_others():
    offers = [spot(name, 1.0) for name in ("west1a", "west1b", "east1a")]
    seen = Forecasts(situation(offers, now=4, history={zone("west1a"): spans(CHOPPY)}))
    itself, sibling, stranger = (seen.outlook(offer).hours_within(10) for offer in offers)
    unseen = outlook(offers[2], offers, now=4).hours_within(10)
    assert itself < sibling < stranger < unseen


def test_with_time_to_spare_it_waits_out_a_short_outage_instead_of_paying_dear_spot():
    history = {CHEAP.zone: spans("0+ 1-")}
    assert attempts(OFFERS, now=1, progress=1, deadline=40, history=history) == [CHEAP]


def test_with_little_time_it_takes_dear_spot():
    history = {CHEAP.zone: spans("0- 2-")}
    assert attempts(OFFERS, now=2, deadline=14, history=history)[:2] == [CHEAP, DEAR]


def test_it_bridges_a_long_outage_on_on_demand_while_it_can_still_come_back():
    history = {CHEAP.zone: spans("0- 5-")}
    decision = Forecast().decide(
        situation([CHEAP, FALLBACK], now=5, deadline=15.6, history=history)
    )
    assert tried(decision) == [CHEAP, FALLBACK]
    assert not decision.safety_net


@pytest.mark.parametrize("is_safety_net", [False, True])
def test_it_leaves_on_demand_when_that_pays(is_safety_net):
    seen = situation(OFFERS, running=Running(FALLBACK, is_safety_net=is_safety_net))
    assert tried(plan(seen, Forecast()))[0] == CHEAP


def test_it_stays_on_spot_at_the_edge_of_its_slack():
    assert attempts(OFFERS, deadline=10.15, running=Running(DEAR)) == []


def test_it_does_not_move_for_a_little_into_a_zone_that_has_been_choppy():
    near = spot("east1a", 1.15)
    facts = {"now": 4, "progress": 3, "running": Running(near)}
    calm = {near.zone: spans("0+ 4+"), CHEAP.zone: spans("0+ 4+")}
    assert attempts([CHEAP, near, FALLBACK], history=calm, **facts) == [CHEAP]
    assert (
        attempts([CHEAP, near, FALLBACK], history=calm | {CHEAP.zone: spans(CHOPPY)}, **facts) == []
    )


def test_it_waits_a_while_to_save_a_tenth_but_not_for_hours():
    near = spot("east1a", 1.1)

    def takes_it(before, now):
        history = {CHEAP.zone: spans(f"{before} 0- {now}-")}
        return near in attempts([CHEAP, near, FALLBACK], now=now, deadline=200, history=history)

    assert (takes_it("0+", 0.1), takes_it("0+", 1.1)) == (False, True)
    # It does not wait at all for a zone in which it has never seen capacity.
    assert takes_it("", 0.1)


@pytest.mark.parametrize(("usd_per_hour", "moves"), [(1.03, False), (1.3, True)])
def test_it_does_not_move_to_save_cents(usd_per_hour, moves):
    own = spot("west1b", usd_per_hour)
    history = {own.zone: spans("0+ 4+"), CHEAP.zone: spans("0+ 4+")}
    facts = {"now": 4, "progress": 4, "deadline": 200, "cold_start": 0.02, "history": history}
    assert (CHEAP in attempts([CHEAP, own, FALLBACK], running=Running(own), **facts)) == moves


def test_a_move_must_pay_for_its_egress_and_for_the_work_that_is_not_saved():
    facts = {"now": 6, "progress": 6, "deadline": 18, "running": Running(DEAR)}
    assert CHEAP in attempts(OFFERS, **facts)
    assert CHEAP not in attempts(OFFERS, saved=0, **facts)
    far = spot("west1a", 1.0, egress=20.0)
    assert far not in attempts([far, DEAR, FALLBACK], **facts)


def test_a_job_that_saves_seldom_stops_waiting_sooner():
    def gives_up_at(save_interval_hours):
        for minute in range(60, 600, 10):
            now = minute / 60
            history = {CHEAP.zone: spans(f"0+ 1- {now}-")}
            seen = situation(OFFERS, now=now, progress=1, deadline=17, history=history)
            seen = replace(seen, job=replace(seen.job, save_interval_hours=save_interval_hours))
            if DEAR in tried(Forecast().decide(seen)):
                return now

    # It must keep at least that hour in hand to reach a checkpoint.
    assert gives_up_at(1) <= gives_up_at(0.01) - 1


@pytest.mark.parametrize(("deadline", "moves"), [(11.1, False), (12.5, True)])
def test_it_leaves_on_demand_only_with_room_for_a_cold_start_and_a_save(deadline, moves):
    seen = situation(OFFERS, now=1, progress=1, deadline=deadline, running=Running(FALLBACK))
    seen = replace(seen, job=replace(seen.job, save_interval_hours=1))
    assert (CHEAP in tried(plan(seen, Forecast()))) == moves


def test_capacity_that_has_only_just_come_back_is_trusted_less():
    def lifetime_at(now):
        history = {CHEAP.zone: spans("0+ 4-")}
        return outlook(CHEAP, OFFERS, now=now, deadline=1000, history=history).mean_hours

    assert lifetime_at(4.1) == pytest.approx(0.75 * lifetime_at(6), rel=0.01)


def test_an_earlier_preemption_counts_once_and_an_outage_between_sparse_samples_thrice():
    def outages(gap_hours):
        past = [Span(Seen.AVAILABLE, -9, -1 - gap_hours), Span(Seen.UNAVAILABLE, -1, -1)]
        seen = Forecasts(situation(OFFERS, deadline=1e6, history={CHEAP.zone: past}))
        # Eight hours of capacity either way, at the past's weight of 0.4, and the market's life.
        return (seen.typical_hours + 0.4 * 8) / seen.outlook(CHEAP).life_hours

    # On top of the market's one.
    assert [outages(0), outages(2)] == pytest.approx([1 + 0.4, 1 + 3 * 0.4], abs=1e-3)


@pytest.mark.parametrize(
    ("history", "down_hours"), [("0- 2-", 3.3), ("0+ 0- 2-", 2)], ids=["refused", "preempted"]
)
def test_an_outage_whose_start_it_did_not_see_began_earlier(history, down_hours):
    seen = outlook(CHEAP, OFFERS, now=2, deadline=1002, history={CHEAP.zone: spans(history)})
    # The prior of 90% weighs as much as 600 of the 1,000 hours that are left.
    assert seen.availability == pytest.approx(540 / (600 + down_hours), abs=1e-5)


def test_it_does_not_wait_for_a_zone_that_earlier_jobs_found_dry_for_days():
    def tries(seen):
        past = {CHEAP.zone: [Span(seen, -72, -2), Span(Seen.LEFT, -2, -2), *spans("0-")]}
        return attempts([CHEAP, spot("east1a", 1.4), FALLBACK], deadline=20, history=past)

    assert [len(tries(seen)) for seen in (Seen.AVAILABLE, Seen.UNAVAILABLE)] == [1, 2]


def scored(offer, score):
    return replace(offer, capacity_score=score)


def test_a_clouds_score_decides_between_zones_of_one_price():
    west, east, south = (spot(name, 1.0) for name in ("west1a", "east1a", "south1a"))
    offers = [scored(west, 0.1), east, scored(south, 0.9), FALLBACK]
    assert attempts(offers, deadline=12)[:3] == [offers[2], east, offers[0]]


def test_the_worst_score_does_not_keep_it_from_trying_a_much_cheaper_zone():
    offers = [scored(spot("east1a", 1.2), 1.0), scored(CHEAP, 0.0), FALLBACK]
    assert attempts(offers, deadline=12)[0] == offers[1]


def test_what_it_has_seen_outweighs_a_score():
    offers = [scored(CHEAP, 1.0), scored(spot("east1a", 1.0), 0.0), FALLBACK]
    history = {CHEAP.zone: spans(CHOPPY), offers[1].zone: spans("0+ 4+")}
    assert attempts(offers, now=4, deadline=16, history=history)[0] == offers[1]


def test_a_faster_machine_wins_by_its_price_per_hour_of_work():
    fast = spot("east1a", 1.5, speed=2.0)
    assert attempts([CHEAP, fast, FALLBACK])[0] == fast


def test_without_on_demand_it_never_waits_by_choice():
    assert attempts([CHEAP, DEAR], deadline=100) == [CHEAP, DEAR]


def test_without_spot_it_starts_on_on_demand_at_once():
    assert attempts([FALLBACK]) == [FALLBACK]
