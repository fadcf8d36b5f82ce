"""Whole jobs, on the virtual clock."""

import asyncio
import math

import pytest

from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.policy.paper.policy import Paper
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.simulation.clock import virtual_now
from tests.fakes.simulated import HOUR, JOB, Market, SimulatedCloud, Workload

DRY = ()


def two_regions(**workload):
    markets = [Market("west-a", 1.0, up=((0, 4),)), Market("east-a", 2.0)]
    return SimulatedCloud(markets, Workload(**workload))


async def test_a_preempted_job_resumes_in_another_region_with_no_work_lost(caplog):
    cloud = two_regions()
    outcome = await cloud.run()

    assert cloud.route == [("west-a", "spot"), ("east-a", "spot")]
    # Four hours, less the cold start and the notice.
    assert cloud.workers[1].restored_seconds == 4 * HOUR - 360 - 120
    assert cloud.output.get("work") == b"36000"
    assert outcome.result is Result.SUCCEEDED
    assert (outcome.summary["preemptions"], outcome.summary["migrations"]) == (1, 1)
    assert outcome.summary["deadline_met"]
    assert not cloud.alive
    for line in ["Deadline:", "Preempted in west-a", "Moving west-a -> east-a", "on-demand ("]:
        assert caplog.text.count(line) == 1


async def test_the_ledger_matches_what_the_machines_cost():
    cloud = two_regions(checkpoint_bytes=10_000_000, save_every=HOUR)
    summary = (await cloud.run()).summary

    prices = {"west-a": 1.0, "east-a": 2.0}
    bills = [
        prices[m.request.zone.name] * max(60, m.ended_at - m.launched_at) / HOUR
        for m in cloud.by_token.values()
    ]
    assert summary["egress_usd"] == 0.0002
    assert summary["cold_start_usd"] == pytest.approx(0.1 * 1.0 + 0.1 * 2.0)
    assert summary["probe_usd"] == pytest.approx(2 * 2.0 / 60, abs=1e-4)  # East, at 0 h and 2 h.
    assert summary["cost_usd"] == pytest.approx(sum(bills) + 0.0002, abs=1e-3)
    assert summary["on_demand_cost_usd"] == pytest.approx(10.1 * 10.0)


async def test_a_finished_job_leaves_only_its_journal_and_its_results():
    cloud = two_regions()
    await cloud.run()
    left = [entry.key for store in cloud.stores.values() for entry in store.list("jobs/")]
    assert left == [f"jobs/{JOB.key}/journal.json"]


async def test_with_no_spot_at_all_it_ends_on_the_cheapest_on_demand_in_time():
    cloud = SimulatedCloud([Market("west-a", 1, 12, DRY), Market("east-a", 1, 9, DRY)])
    cloud.policy = Paper()
    outcome = await cloud.run()
    assert set(cloud.route) == {("east-a", "on_demand")}
    assert outcome.summary["deadline_met"]


async def test_the_papers_policy_does_not_pause_on_the_cheapest_machine_there_is():
    cloud = SimulatedCloud([Market("west-a")], Workload(seconds=HOUR), policy=Paper())
    await cloud.run()
    assert cloud.route == [("west-a", "spot")]


async def test_it_moves_when_a_much_better_offer_appears():
    cloud = SimulatedCloud([Market("west-a", 6.0), Market("east-a", 1.0, up=((2, math.inf),))])
    outcome = await cloud.run()
    assert cloud.route == [("west-a", "spot"), ("east-a", "spot")]
    old, new = cloud.workers
    assert new.restored_seconds == old.ended_at - 360
    assert outcome.summary["preemptions"] == 0


async def test_a_job_that_never_saves_still_meets_its_deadline():
    markets = [Market("west-a", up=((0, 9),))]
    cloud = SimulatedCloud(markets, Workload(save_every=math.inf, saves_when_asked=False))
    outcome = await cloud.run()
    assert cloud.route[-1] == ("west-a", "on_demand")
    assert outcome.summary["deadline_met"]


async def test_a_job_that_never_saves_is_warned_of_once(caplog):
    await SimulatedCloud([Market("west-a")], Workload(save_every=math.inf)).run(deadline_hours=30)
    assert caplog.text.count("has saved no checkpoint yet") == 1


async def test_a_budget_stops_the_job_and_a_higher_one_resumes_it():
    cloud = SimulatedCloud([Market("west-a", 2.0)])
    outcome = await cloud.run(max_cost_usd=6.0)
    assert outcome.result is Result.OVER_BUDGET
    assert 5.8 < outcome.summary["cost_usd"] <= 6.0
    assert not cloud.alive
    outcome = await cloud.run(max_cost_usd=30.0, attempt=(2, 1))
    assert outcome.result is Result.SUCCEEDED
    assert cloud.workers[1].restored_seconds == cloud.workers[0].ended_at - 360


async def test_a_budget_holds_while_airflow_is_down():
    cloud = SimulatedCloud([Market("west-a", 2.0)])
    driver = cloud.drive(await cloud.submit(max_cost_usd=6.0))
    await asyncio.sleep(60)
    driver.cancel()
    await asyncio.sleep(20 * HOUR)
    assert cloud.workers[0].ended_at == 3 * HOUR


async def test_a_job_goes_on_past_its_estimate():
    cloud = SimulatedCloud([Market("west-a")])
    outcome = await cloud.run(work_seconds=2 * HOUR)
    assert cloud.output.get("work") == b"36000"
    assert outcome.summary["deadline_met"]


async def test_a_reported_fraction_corrects_the_plan_in_time():
    markets = [Market("west-a", up=((0, 3),))]
    cloud = SimulatedCloud(markets, Workload(reports_fraction=True))
    outcome = await cloud.run(work_seconds=4 * HOUR)
    assert outcome.summary["deadline_met"]


async def test_a_failing_command_is_not_relaunched():
    cloud = SimulatedCloud([Market("west-a")], Workload(seconds=HOUR, exit_code=3))
    outcome = await cloud.run()
    assert outcome.result is Result.FAILED
    assert outcome.message == "In west-a, the command exited with code 3.\nIts last lines:\nboom"
    assert len(cloud.workers) == 1
    assert (await cloud.journal()).saved[0].checkpoint.work_seconds == 3000


async def test_an_impossible_deadline_fails_before_spending_if_asked():
    cloud = SimulatedCloud([Market("west-a")])
    outcome = await cloud.run(deadline_hours=10, if_late="fail")
    assert outcome.result is Result.LATE
    assert "at best the job ends 6m after it" in outcome.message
    assert not cloud.by_token


async def test_a_late_job_runs_on_on_demand_past_the_first_hard_limit(caplog):
    cloud = SimulatedCloud([Market("west-a")])
    outcome = await cloud.run(deadline_hours=1, work_seconds=2 * HOUR)
    assert cloud.route == [("west-a", "on_demand")]
    assert (outcome.result, outcome.summary["deadline_met"]) == (Result.SUCCEEDED, False)
    assert caplog.text.count("cannot be met") == 1


def refuse(cloud, cause, when):
    launch, refused = cloud.launch, []

    async def refusing(request):
        if when(request):
            refused.append(virtual_now())
            raise Refused(cause, f"{request.zone.name}: {cause}")
        await launch(request)

    cloud.launch = refusing
    return refused


async def test_if_on_demand_fails_too_it_goes_down_the_ranking():
    cloud = SimulatedCloud([Market("west-a", 1, 9, DRY), Market("east-a", 1, 12, DRY)])
    refuse(cloud, Cause.QUOTA, lambda r: (r.zone.name, r.mode) == ("west-a", Mode.ON_DEMAND))
    outcome = await cloud.run(deadline_hours=10.5)
    assert cloud.route == [("east-a", "on_demand")]
    assert outcome.summary["deadline_met"]


async def test_a_quota_refusal_is_said_once_and_is_no_evidence_about_the_market(caplog):
    cloud = SimulatedCloud([Market("west-a", 1.0), Market("east-a", 2.0)])
    refuse(cloud, Cause.QUOTA, lambda request: request.zone.name == "west-a")
    await cloud.run()
    assert cloud.route == [("east-a", "spot")]
    assert list((await cloud.journal()).history) == ["sim/account/east-a/gpu"]
    assert caplog.text.count("west-a: quota") == 1


async def test_bad_credentials_everywhere_fail_at_once():
    cloud = two_regions()
    refuse(cloud, Cause.CREDENTIALS, lambda request: True)
    outcome = await cloud.run()
    assert outcome.result is Result.FAILED
    assert "east-a: credentials" in outcome.message
    assert virtual_now() < 60


@pytest.mark.parametrize(("outage", "result"), [(300, Result.SUCCEEDED), (900, Result.FAILED)])
async def test_a_job_waits_a_while_for_its_first_prices(outage, result):
    cloud = SimulatedCloud([Market("west-a")], Workload(seconds=HOUR))
    quotes = cloud.quotes

    async def fail_at_first(job):
        if virtual_now() < outage:
            raise ConnectionError
        return await quotes(job)

    cloud.quotes = fail_at_first
    assert (await cloud.run()).result is result


async def test_an_output_url_on_no_cloud_of_ours_is_refused_before_spending():
    with pytest.raises(BadArgument, match="output_url='ftp://x' is on none"):
        await two_regions().submit(output_url="ftp://x")


async def test_the_loop_measures_how_much_work_waits_for_a_checkpoint():
    cloud = SimulatedCloud([Market("west-a")], Workload(seconds=2 * HOUR, save_every=1800))
    await cloud.run()
    assert (await cloud.journal()).unsaved_seconds == pytest.approx(1800, abs=45)
