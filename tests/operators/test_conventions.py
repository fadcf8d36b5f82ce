"""Settings, metrics and outlets."""

import asyncio
import threading
from datetime import timedelta

import pytest
from airflow.sdk import Asset
from airflow.sdk.exceptions import AirflowFailException
from airflow.sdk.execution_time.context import OutletEventAccessors

from airflow_skynomad import Local, SkyNomadOperator
from airflow_skynomad.operators.arguments import read_arguments
from airflow_skynomad.triggers import metrics
from tests.operators.tries import WAITS, TaskTry, interrupt, quick_task, start_driving, until


def bare_task(**arguments):
    places = [Local("/nowhere")]
    return SkyNomadOperator(task_id="t", command="true", work="1h", placements=places, **arguments)


def test_settings_are_read_when_the_task_runs_and_an_argument_beats_them(monkeypatch):
    monkeypatch.setenv("AIRFLOW__SKYNOMAD__POLL_INTERVAL", "1m")
    task = bare_task(margin="0s", if_late="run")
    for name, value in {"POLL_INTERVAL": "2m", "MARGIN": "1h", "MAX_COST_USD": "12.5"}.items():
        monkeypatch.setenv(f"AIRFLOW__SKYNOMAD__{name}", value)
    monkeypatch.setenv("AIRFLOW__SKYNOMAD__IF_LATE", "fail")

    read = read_arguments(task._argument_values())

    assert task.poll_interval is None
    assert (read.poll_interval, read.max_cost_usd) == (timedelta(minutes=2), 12.5)
    assert (read.margin, read.if_late) == (timedelta(0), "run")
    assert (read.cold_start, read.probe_interval) == (timedelta(minutes=6), timedelta(hours=2))


@pytest.mark.parametrize("name", ["policy", "margin", "if_late", "max_cost_usd"])
def test_bad_setting_parses_and_then_fails_the_task_by_name(folder, monkeypatch, name):
    monkeypatch.setenv(f"AIRFLOW__SKYNOMAD__{name.upper()}", "nonsense")
    attempt = TaskTry(quick_task(folder, "true"))

    with pytest.raises(AirflowFailException, match=rf"\[skynomad\] {name} is wrong.*nonsense"):
        attempt.defer()


class Backend:
    def __init__(self):
        self.gauges, self.counts, self.tags = {}, [], []

    def gauge(self, name, value, tags):
        self.gauges[name] = value
        self.tags.append(tags)

    def incr(self, name, tags):
        self.counts.append((name, tags))


async def test_metrics_and_the_asset_event_tell_the_job_once_across_a_failover(folder, monkeypatch):
    monkeypatch.setattr(metrics, "Stats", backend := Backend())
    model = Asset("model")
    attempt = TaskTry(quick_task(folder, WAITS.format(folder), work="1h", deadline="61m"))
    attempt.task.outlets = [model]
    attempt.context["outlet_events"] = events = OutletEventAccessors()
    await asyncio.to_thread(attempt.defer)

    driving, _ = await start_driving(attempt.trigger(), folder)
    await until(lambda: "skynomad.slack_seconds" in backend.gauges)
    await interrupt(driving)
    assert 0 < backend.gauges.pop("skynomad.slack_seconds") < 60
    (folder / "go").touch()
    summary = await asyncio.to_thread(attempt.finish)

    tags = {"dag_id": "nightly", "task_id": "train"}
    assert backend.counts == [("skynomad.deadline_met", tags)]
    assert all(each == tags for each in backend.tags)
    assert backend.gauges["skynomad.cost_usd"] == summary["cost_usd"] > 0
    assert backend.gauges["skynomad.preemptions"] == backend.gauges["skynomad.migrations"] == 0
    assert events[model].extra == summary


def test_job_succeeds_though_the_metrics_backend_hangs_and_then_raises(folder, monkeypatch):
    released, stuck = threading.Event(), []

    class Broken:
        def gauge(self, name, value, tags):
            if threading.current_thread() is not threading.main_thread():
                stuck.append(name)
                released.wait(60)
            raise OSError("no route")

        def incr(self, name, tags):
            raise OSError("no route")

    monkeypatch.setattr(metrics, "Stats", Broken())
    attempt = TaskTry(quick_task(folder, "true")).defer()

    async def drive():
        try:
            return await anext(attempt.trigger().run()), len(stuck)
        finally:
            released.set()

    event, threads_held = asyncio.run(drive())

    assert threads_held == 1
    assert attempt.resume(event)["preemptions"] == 0
