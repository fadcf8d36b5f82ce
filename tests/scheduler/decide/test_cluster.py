"""How a job uses a busy cluster, on a simulated market and through the real loop."""

import logging
import math
import random
from dataclasses import replace

import pytest

from airflow_skynomad.clouds.interface import Cause, Quote, Refused
from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.page.from_journal import view_of
from airflow_skynomad.page.render import run_page
from airflow_skynomad.policy.model import CLUSTER, Mode
from airflow_skynomad.policy.registry import POLICY_NAMES, load_policy
from airflow_skynomad.scheduler.report.summary import outcome
from airflow_skynomad.scheduler.world import Fleet
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.replay import Replay
from benchmarks.cluster.replay import ZONE, ClusterReplay, Rush, run, rushes
from tests.simulation.test_properties import random_zone

HOUR = 3600
STEADY = {"west-a": ZoneTrace("west-a", "west", "local", 600, 4.0, (8,) * 3000, ((0, 1.0),))}


def job(work=10, window=20, **overrides):
    """Spot costs $1 an hour and is never preempted, and on-demand costs $4."""
    ordinary = {"save_seconds": 10, "save_every_seconds": HOUR / 2, "saves_on_stop": False}
    options = (
        {"market": STEADY, "poll_seconds": 120, "checkpoint_interval_seconds": HOUR / 2}
        | ordinary
        | overrides
    )
    return Case(work_seconds=work * HOUR, deadline_seconds=window * HOUR, **options)


def beside(case, *busy_hours, policy="forecast", **options):
    busy = [Rush(start * HOUR, end * HOUR, evicts=True) for start, end in busy_hours]
    return run(case, load_policy(policy), busy, **options)


def places(result):
    return [stint.zone if stint.mode is Mode.SPOT else "on-demand" for stint in result.stints]


@pytest.mark.parametrize("window", [11.5, 20, 40])
def test_a_free_cluster_runs_the_whole_job_even_with_no_time_to_wait(window):
    result = beside(job(window=window))
    assert (places(result), result.cost_usd, result.is_late) == (["cluster"], 0, False)


def test_a_job_with_room_waits_for_a_full_cluster_and_pays_nothing():
    result = beside(job(), (0, 4))
    assert (places(result), result.cost_usd) == (["cluster"], 0)


def test_it_rents_spot_before_its_room_is_gone_and_returns_when_a_gpu_is_free():
    result = beside(job(), (0, 11))
    assert places(result) == ["west-a", "cluster"]
    # Of ten spare hours, it keeps 2 for a fifth of the work, 1.2 for two restarts, 0.6 for
    # sold-out on-demand and 0.5 for the safety net's launch.
    assert result.stints[0].from_seconds / HOUR == pytest.approx(5.7, abs=0.1)
    assert result.cost_usd == pytest.approx(11 - result.stints[0].from_seconds / HOUR, abs=0.1)
    assert not result.is_late


@pytest.mark.parametrize(("window", "rents_at"), [(20, 0), (30, 4.7)])
def test_a_job_that_may_never_save_keeps_room_to_lose_all_of_its_work(window, rents_at):
    result = beside(job(window=window, checkpoint_interval_seconds=None), (0, math.inf))
    assert result.stints[0].from_seconds / HOUR == pytest.approx(rents_at, abs=0.1)


def test_paid_work_is_not_thrown_away_for_a_cluster_that_may_evict_the_job():
    case = job(work=4, window=11, save_every_seconds=math.inf, checkpoint_interval_seconds=None)
    result = beside(case, (0, 2), (4, math.inf), policy="on-demand")
    assert places(result) == ["on-demand"]
    assert result.cost_usd <= 1.1 * result.report.on_demand_cost_usd


def test_a_cluster_that_never_has_room_costs_no_more_than_the_cloud_alone():
    result = beside(job(), (0, math.inf))
    assert (places(result), result.is_late) == (["west-a"], False)
    assert result.cost_usd == pytest.approx(10.16, abs=0.05)


def test_it_does_not_return_where_the_move_costs_more_than_it_saves():
    assert places(beside(job(checkpoint_gb=400), (0, 12))) == ["west-a"]
    assert places(beside(job(checkpoint_gb=1), (0, 12))) == ["west-a", "cluster"]


def test_a_cluster_that_keeps_evicting_is_not_gone_back_to_for_ever():
    brief_gaps = [(hour + 0.3, hour + 1) for hour in range(60)]
    result = beside(job(work=30, window=45, checkpoint_gb=30), (0, 9), *brief_gaps[9:])
    assert places(result).count("cluster") < 10
    assert not result.is_late


@pytest.mark.parametrize(("price", "place"), [(0.5, "cluster"), (2, "west-a"), (5, "west-a")])
def test_a_cluster_with_a_price_competes_with_spot(price, place):
    assert places(beside(job(), price=price)) == [place]


def test_a_priced_cluster_is_left_for_cheaper_spot_and_beats_on_demand():
    zone = replace(STEADY["west-a"], counts=(0,) * 48 + (8,) * 3000)
    result = beside(job(window=14, market={"west-a": zone}), price=2)
    assert places(result) == ["cluster", "west-a"]


def fail_for_a_while(monkeypatch, method, error, hours):
    """Make one of the replay's calls to the cluster raise, between two hours of the job."""
    real = getattr(ClusterReplay, method)

    async def failing(self, *arguments):
        is_for_cluster = any(
            ZONE.region in (each, getattr(each, "zone", [0])[0]) for each in arguments
        )
        if is_for_cluster and hours[0] * HOUR <= self.now() < hours[1] * HOUR:
            raise error
        return await real(self, *arguments)

    monkeypatch.setattr(ClusterReplay, method, failing)


@pytest.mark.parametrize("error", [Refused(Cause.NO_CAPACITY, "let go"), TimeoutError()])
def test_a_request_that_is_dropped_does_not_end_the_wait(monkeypatch, error):
    fail_for_a_while(monkeypatch, "launch", error, (0, 1))
    assert places(beside(job())) == ["cluster"]


@pytest.mark.parametrize("from_hours", [0, 8])
def test_a_cluster_that_is_down_holds_a_finished_job_up_for_minutes_at_most(
    monkeypatch, from_hours
):
    for method in ("launch", "machines", "terminate"):
        fail_for_a_while(monkeypatch, method, TimeoutError(), (from_hours, math.inf))
    journal = beside(job(), (0, math.inf)).journal
    assert journal.is_done
    assert journal.written_at - journal.results.finished_at < 400


def test_a_cloud_that_is_late_with_its_prices_still_gives_the_guarantee(monkeypatch, caplog):
    async def quotes(self, job):
        if self.now() < 300:
            raise TimeoutError
        return await real(self, job)

    real = Replay.quotes
    monkeypatch.setattr(Replay, "quotes", quotes)
    monkeypatch.setattr(ClusterReplay, "world", with_the_cluster_apart)
    assert not beside(job(), (0, math.inf)).is_late
    assert "no guarantee" not in caplog.text


def with_the_cluster_apart(replay):
    """The cluster has a price even while the cloud has none."""

    class OnlyTheCluster(ClusterReplay):
        def __init__(self):
            self.__dict__ = replay.__dict__

        async def quotes(self, job):
            return [Quote(ZONE, Mode.SPOT, 0.0, capacity=CLUSTER)]

    return replace(Replay.world(replay), fleet=Fleet([OnlyTheCluster(), replay]))


def test_a_quick_start_on_the_cluster_does_not_shorten_the_safety_nets_cold_start():
    assert beside(job()).journal.cold_starts_seconds == []


def test_a_cluster_alone_waits_past_the_deadline_and_says_that_it_has_no_guarantee(caplog):
    caplog.set_level(logging.INFO, "airflow_skynomad")
    result = beside(job(), (0, 30), has_cloud=False)
    assert (places(result), result.is_late, result.report.is_finished) == (["cluster"], True, True)
    assert "The deadline has no guarantee: it depends on the cluster's queue" in caplog.text
    assert (caplog.text.count("Queued for"), caplog.text.count("Waiting:")) == (1, 1)


def test_the_summary_and_the_page_compare_only_the_rented_work_with_on_demand(caplog):
    caplog.set_level(logging.INFO, "airflow_skynomad")
    result = beside(job(saves_on_stop=True), (0, 11))
    rented_hours = (result.stints[0].to_seconds - result.stints[0].from_seconds) / HOUR
    summary = outcome(result.journal, 1.0).summary
    assert summary["on_demand_cost_usd"] == pytest.approx(4 * rented_hours, abs=0.3)
    assert summary["cluster_hours"] == pytest.approx(10.25 - rented_hours, abs=0.15)
    assert "on-demand (75% less)" in caplog.text
    view = view_of(result.journal)
    assert view.summary.saved_usd == pytest.approx(3 * rented_hours, abs=0.3)
    assert "On the cluster" in run_page(view)


@pytest.mark.parametrize("price", [0, 0.5])
def test_a_job_that_never_left_the_cluster_claims_no_saving(price, caplog):
    caplog.set_level(logging.INFO, "airflow_skynomad")
    view = view_of(beside(job(), price=price).journal)
    assert view.summary.saved_usd == 0
    assert "it ran on the cluster" in run_page(view)
    assert "on-demand (" not in caplog.text


@pytest.mark.parametrize("policy", [name for name in POLICY_NAMES if name != "spot-only"])
def test_no_cluster_makes_a_job_late_or_is_left_with_a_request(policy):
    for seed in range(12):
        draw = random.Random(seed)
        market = {f"zone-{n}": random_zone(draw, n, 600, "patchy", 2) for n in range(3)}
        case = job(
            work=4,
            window=draw.choice([4.7, 5.5, 8, 12]),
            market=market,
            save_every_seconds=draw.choice([None, 600, HOUR, math.inf]),
            checkpoint_interval_seconds=None,
            saves_on_stop=draw.random() < 0.5,
            checkpoint_gb=draw.choice([0, 20]),
        )
        busy = rushes(str(seed), case, draw.choice([0.2, 3]), draw.choice([0.5, 3]), 0.8)
        result = run(case, load_policy(policy), busy, price=draw.choice([0, 0, 0.7, 3]))
        assert not result.is_late, seed
        assert not result.journal.launches, seed
