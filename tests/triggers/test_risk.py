"""`on_deadline_at_risk`: the job goes back to a worker, and must come to no harm."""

import asyncio
import threading
from datetime import UTC, datetime, timedelta

import psutil
import pytest
from airflow.sdk.exceptions import AirflowFailException, TaskDeferred

from airflow_skynomad import Local
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators import callbacks
from airflow_skynomad.triggers import ending, risk
from tests.end_to_end.conftest import TRACES, write_trace
from tests.operators.tries import WAITS, TaskTry, alive, first_event, quick_task, until
from tests.triggers.test_skynomad import Triggerer, in_a_triggerer


async def late(folder, **arguments):
    task = quick_task(folder, WAITS.format(folder), work="2h", deadline="1h", **arguments)
    return await asyncio.to_thread(TaskTry(task).defer)


async def the_job(folder):
    pids = folder / "pids"
    await until(lambda: pids.exists() and pids.read_text())
    return psutil.Process(int(pids.read_text()))


async def test_callbacks_are_called_once_and_the_job_goes_on_whatever_they_do(folder, monkeypatch):
    monkeypatch.setattr(callbacks, "PATIENCE", timedelta(seconds=0.5))
    told, released = [], threading.Event()

    def raises(context):
        raise SystemExit

    attempt = await late(
        folder,
        on_deadline_at_risk=[raises, lambda context: released.wait(60), told.append],
        execution_timeout=timedelta(hours=3),
    )
    event = await first_event(attempt.trigger())
    job = await the_job(folder)  # It starts with no driver, so it had its orders.
    attempt.start_date = datetime.now(UTC) - timedelta(hours=1)
    with pytest.raises(TaskDeferred) as again:
        attempt.resume(event)
    released.set()

    assert alive(job)
    assert timedelta(minutes=119) < again.value.timeout <= timedelta(hours=2)
    attempt.deferral = again.value
    (folder / "go").touch()
    assert (await asyncio.to_thread(attempt.finish))["preemptions"] == 0
    assert (folder / "pids").read_text().split() == [str(job.pid)]
    [context] = told
    assert (context["ds"], context["reason"]) == ("2025-03-10", "The deadline cannot be met")
    assert context["deadline_risk"]["slack_seconds"] == pytest.approx(-3600, abs=90)


async def test_only_a_task_that_is_ended_before_it_defers_again_loses_its_machine(
    folder, monkeypatch
):
    monkeypatch.setattr(risk, "POLL_SECONDS", 0.01)
    airflow = Triggerer(monkeypatch, {"run": {"train": "queued"}})
    attempt = await late(folder, on_deadline_at_risk=print)
    await first_event(in_a_triggerer(attempt))
    job = await the_job(folder)

    # A second copy of the trigger is killed once the first has sent its event.
    killed = asyncio.create_task(in_a_triggerer(attempt).on_kill())
    await asyncio.sleep(0.3)
    airflow.states = {"run": {"train": "deferred"}}
    await killed
    await until(lambda: not ending._tasks)
    assert alive(job)

    airflow.states = {"run": {"train": "queued"}}
    assert "resume" in (await first_event(in_a_triggerer(attempt))).payload
    airflow.states = {"run": {"train": "failed"}}
    await until(lambda: not ending._tasks and not alive(job))


async def test_job_that_fails_for_lateness_still_calls_back(folder):
    told = []
    attempt = await late(folder, on_deadline_at_risk=told.append, if_late="fail")

    with pytest.raises(AirflowFailException, match="if_late"):
        await asyncio.to_thread(attempt.finish)

    assert [context["deadline_risk"]["cost_usd"] for context in told] == [0]


async def test_without_a_callback_a_late_job_is_driven_straight_to_its_end(folder):
    (folder / "go").touch()
    attempt = await late(folder)

    event = await first_event(attempt.trigger())

    assert "reports_risk" not in attempt.deferral.trigger.serialize()[1]
    assert (event.payload["result"], event.payload.get("risk")) == ("succeeded", None)


async def test_job_that_gets_no_machine_is_handed_back_after_ten_minutes(folder):
    trigger = (await late(folder)).trigger()
    journal, _ = await (await trigger._connected()).journals.load(trigger.ticket["job"])
    journal.timeline.is_at_risk = True
    watch = risk.RiskWatch()

    watch.look(journal, 1000)
    watch.look(journal, 1599)
    with pytest.raises(risk.HandBack):
        watch.look(journal, 1600)


def test_callback_that_cannot_be_called_fails_the_parse(folder):
    with pytest.raises(BadArgument, match="on_deadline_at_risk='page me' cannot be called"):
        quick_task(folder, "true", on_deadline_at_risk="page me")


async def test_safety_net_calls_back_once_its_on_demand_machine_has_its_orders(folder):
    write_trace(folder / "trace", TRACES["dry"])
    places, told = [Local(folder / "cloud", trace=folder / "trace")], []
    job = quick_task(
        folder,
        WAITS.format(folder),
        work="1h",
        cold_start="5m",
        deadline="67m",
        placements=places,
        on_deadline_at_risk=told.append,
    )
    attempt = await asyncio.to_thread(TaskTry(job).defer)

    with pytest.raises(TaskDeferred):
        await asyncio.to_thread(attempt.finish)

    assert alive(await the_job(folder))
    [figures] = [context["deadline_risk"] for context in told]
    assert (figures["zone"], "on-demand" in figures["reason"]) == ("north-a", True)
    assert 0 < figures["slack_seconds"] <= 7 * 60
