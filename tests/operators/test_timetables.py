"""Derived deadlines against the runs that Airflow's own scheduling code makes.

Runs on every supported release: it takes each name from where that release keeps it.
"""

import itertools
from datetime import UTC, datetime, timedelta
from importlib import import_module
from types import SimpleNamespace

import pendulum
import pytest
from airflow import plugins_manager
from airflow.serialization import serialized_objects
from airflow.timetables.base import DagRunInfo, DataInterval, Timetable
from airflow.timetables.events import EventsTimetable
from dateutil.relativedelta import relativedelta

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators.deadline import choose_deadline
from airflow_skynomad.operators.run_facts import run_facts
from airflow_skynomad.sdk import DAG, Asset
from airflow_skynomad.version_compat import AIRFLOW_V_3_0_PLUS, AIRFLOW_V_3_2_PLUS, core_timetable

SECOND, MINUTE, HOUR, DAY = (timedelta(seconds=n) for n in (1, 60, 3600, 86400))
ZONE = "Europe/Berlin"
NIGHTLY = "30 2 * * *"  # A time that is skipped in spring and repeated in autumn.
SPRING = pendulum.datetime(2025, 3, 27, 1, tz=ZONE)
AUTUMN = pendulum.datetime(2025, 10, 23, 2, tz=ZONE)
LATER = 800 * DAY


class Workdays(Timetable):
    """Monday to Friday, each run at 08:00 on the day after its interval."""

    def infer_manual_data_interval(self, *, run_after):
        day = run_after.in_timezone("UTC").start_of("day") - DAY
        day -= max(day.weekday() - 4, 0) * DAY
        return DataInterval(day, day + DAY)

    def next_dagrun_info(self, *, last_automated_data_interval, restriction):
        last = last_automated_data_interval
        day = last.end if last else (restriction.earliest - SECOND).start_of("day") + DAY
        while day.weekday() > 4:
            day += DAY
        return DagRunInfo.interval(day, day + DAY)._replace(run_after=day + DAY + 8 * HOUR)


def named(name):
    timetables = [f"timetables.{home}" for home in ("trigger", "interval", "assets", "datasets")]
    for home in ("sdk", "sdk.definitions.deadline", *timetables):
        try:
            return getattr(import_module(f"airflow.{home}"), name)
        except (ImportError, AttributeError):
            continue
    pytest.skip(f"This Airflow has no {name}.")


def cron(kind, *crons, **arguments):
    return named(f"{kind}Timetable")(*crons, timezone=ZONE, **arguments)


def events(**arguments):
    days = (1, 2, 5, 6, 9, 13, 14, 20, 22, 27)
    dates = [start.in_timezone("UTC") + n * DAY for start in (SPRING, AUTUMN) for n in days]
    return EventsTimetable(dates, **arguments)  # Airflow cannot serialize the one in its SDK.


def or_assets(timetable):
    if AIRFLOW_V_3_0_PLUS:
        return named("AssetOrTimeSchedule")(timetable=timetable, assets=[Asset("rows")])
    return named("DatasetOrTimeSchedule")(timetable=timetable, datasets=[Asset("rows")])


SHORTHANDS = {
    "nightly": NIGHTLY,
    "@hourly": "@hourly",
    "@monthly": "@monthly",
    "weekdays": "0 9 * * 1-5",
    "month ends": "0 18 L * *",
    "every 17h": 17 * HOUR,
    "every month": relativedelta(months=1),
}
TIMETABLES = {
    "trigger with interval": lambda: cron("CronTrigger", NIGHTLY, interval=3 * DAY),
    "trigger at once": lambda: cron("CronTrigger", NIGHTLY, **at_once()),
    "intervals": lambda: cron("CronDataInterval", "0 6,9 * * *"),
    "several crons": lambda: cron("MultipleCronTrigger", NIGHTLY, "0 18 * * 1-5", interval=HOUR),
    "partitions": lambda: cron("CronPartition", NIGHTLY, run_offset=-1),
    "every 5h, trigger": lambda: named("DeltaTriggerTimetable")(5 * HOUR, interval=DAY),
    "6h intervals": lambda: named("DeltaDataIntervalTimetable")(6 * HOUR),
    "events": events,
    "only events": lambda: events(restrict_to_events=True),
    "workdays": Workdays,
    "assets or cron": lambda: or_assets(cron("CronDataInterval", NIGHTLY)),
    "assets or every 17h": lambda: or_assets(named("DeltaDataIntervalTimetable")(17 * HOUR)),
    "assets or workdays": lambda: or_assets(Workdays()),
}
CASES = [*itertools.product(SHORTHANDS, (True, False)), *((name, False) for name in TIMETABLES)]


def at_once():
    if not AIRFLOW_V_3_0_PLUS:
        pytest.skip("This Airflow has no run_immediately.")
    return {"run_immediately": True}


@pytest.fixture
def scheduler(monkeypatch):
    """Makes a DAG, and the first runs that a scheduler with a pretended clock gives it."""
    clock = SimpleNamespace(now=None)
    for module in ("trigger", "interval"):
        monkeypatch.setattr(f"airflow.timetables.{module}.utcnow", lambda: clock.now)
    for target, fake in {
        "events.timezone": SimpleNamespace(utcnow=lambda: clock.now),
        "trigger.time": SimpleNamespace(time=lambda: clock.now.timestamp()),
    }.items():
        monkeypatch.setattr(f"airflow.timetables.{target}", fake, raising=False)
    plugins = {f"{__name__}.Workdays": Workdays}
    monkeypatch.setattr(plugins_manager, "timetable_classes", plugins, raising=False)
    monkeypatch.setattr(plugins_manager, "get_timetables_plugins", lambda: plugins, raising=False)

    def schedule(name, intervals=False, start=SPRING, catchup=True, count=8, **arguments):
        for kind in ("cron", "delta"):
            monkeypatch.setenv(
                f"AIRFLOW__SCHEDULER__CREATE_{kind.upper()}_DATA_INTERVALS", str(intervals)
            )
        given = SHORTHANDS[name] if name in SHORTHANDS else TIMETABLES[name]()
        dag = DAG("dag", schedule=given, start_date=start, catchup=catchup, **arguments)
        codec = getattr(serialized_objects, "DagSerialization", None)
        codec = codec or serialized_objects.SerializedDAG
        stored = codec.from_dict(codec.to_dict(dag))
        clock.now, infos, last = start.in_timezone("UTC"), [], None
        while len(infos) < count:
            if AIRFLOW_V_3_2_PLUS:
                last = stored.next_dagrun_info(last_automated_run_info=last)
            else:
                last = stored.next_dagrun_info(last and last.data_interval)
            if last is None:
                break
            # A stored event's time would lose its zone in a sum.
            last = last._replace(run_after=pendulum.from_timestamp(last.run_after.timestamp()))
            infos.append(last)
            clock.now = last.run_after + SECOND
        return dag, stored.timetable, infos

    return schedule


def run(run_type, started, run_after, logical_date=None, interval=None, **others):
    """With the fields that a task is given: plain datetimes, and on Airflow 2 no `run_after`."""
    start, end = interval or (None, None)
    times = {"start_date": started, "logical_date": logical_date}
    times |= {"data_interval_start": start, "data_interval_end": end}
    times |= {"run_after": run_after} if AIRFLOW_V_3_0_PLUS else {}
    plain = {key: at and datetime.fromtimestamp(at.timestamp(), UTC) for key, at in times.items()}
    return SimpleNamespace(run_type=run_type, **plain, **others)


def scheduled(info, started, run_type="scheduled", **others):
    others["partition_key"] = getattr(info, "partition_key", None)
    return run(run_type, started, info.run_after, info.logical_date, info.data_interval, **others)


def triggered(timetable, at, started=None, **others):
    """Each run that a trigger at this time makes, by its name."""
    started, interval = started or at + SECOND, timetable.infer_manual_data_interval(run_after=at)
    runs = {"manual": run("manual", started, at, at, interval, **others)}
    if AIRFLOW_V_3_0_PLUS:
        runs["operator"] = run("operator_triggered", started, at, at, interval, **others)
        runs["no logical date"] = run("manual", started, at, **others)
        runs["asset"] = run("asset_triggered", started, at, **others)
    else:  # It has the interval of the run that wrote the dataset.
        upstream = (at - 4 * DAY, at - 3 * DAY)
        runs["asset"] = run("dataset_triggered", started, at, at, upstream, **others)
    return runs


def dated(timetable, at, date):
    """The runs for another date. Airflow 3's CLI and operator infer the interval from `at`."""
    started = at if AIRFLOW_V_3_0_PLUS else max(at, date)
    inferred = [date, at] if AIRFLOW_V_3_0_PLUS else [date]
    intervals = [timetable.infer_manual_data_interval(run_after=when) for when in inferred]
    return [run("manual", started, at, date, interval) for interval in intervals]


def deadline(dag, dag_run, task_start=None, **arguments):
    start = (task_start or dag_run.start_date).timestamp()
    at = choose_deadline(run_facts(dag, dag_run), start, **arguments).at
    return pendulum.from_timestamp(at)


def gap(earlier, later):
    return timedelta(seconds=later.run_after.timestamp() - earlier.run_after.timestamp())


def every_schedule(test):
    test = pytest.mark.parametrize("start", [SPRING, AUTUMN], ids=["spring", "autumn"])(test)
    return pytest.mark.parametrize(("name", "intervals"), CASES)(test)


def around_the_change(scheduler, name, intervals, start, **arguments):
    start += 2 * DAY + 21 * HOUR if name == "@hourly" else 0 * DAY
    dag, timetable, infos = scheduler(name, intervals, start, **arguments)
    assert len(infos) == 8
    return dag, timetable, list(itertools.pairwise(infos))


@every_schedule
@pytest.mark.parametrize("catchup", [True, False])
def test_a_scheduled_run_ends_when_the_next_is_due(scheduler, name, intervals, start, catchup):
    dag, _, pairs = around_the_change(scheduler, name, intervals, start, catchup=catchup)
    for this, following in pairs:
        assert deadline(dag, scheduled(this, this.run_after + SECOND)) == following.run_after


@every_schedule
def test_an_old_run_gets_as_long_as_it_had_when_punctual(scheduler, name, intervals, start):
    dag, _, pairs = around_the_change(scheduler, name, intervals, start)
    now = start.in_timezone("UTC") + LATER
    for this, following in pairs:
        for kind in ({}, {"run_type": "backfill"}, {"clear_number": 1}):
            assert deadline(dag, scheduled(this, now, **kind)) == now + gap(this, following), kind


@every_schedule
@pytest.mark.parametrize("catchup", [True, False])
def test_a_triggered_run_ends_when_the_next_is_due(scheduler, name, intervals, start, catchup):
    dag, timetable, pairs = around_the_change(scheduler, name, intervals, start, catchup=catchup)
    for this, following in pairs:
        for at in (this.run_after + MINUTE, following.run_after - MINUTE):
            expected = following.run_after
            if "every" in name and not catchup:  # Its ticks depend on when it was unpaused.
                expected = at + SHORTHANDS.get(name, 5 * HOUR if "5h" in name else 17 * HOUR)
            for kind, dag_run in triggered(timetable, at).items():
                assert deadline(dag, dag_run) == expected, (kind, at)


@every_schedule
def test_a_triggered_run_that_is_cleared_gets_a_punctual_runs_time(
    scheduler, name, intervals, start
):
    dag, timetable, pairs = around_the_change(scheduler, name, intervals, start)
    now = start.in_timezone("UTC") + LATER
    for this, following in pairs:
        runs = triggered(timetable, following.run_after - MINUTE, now, clear_number=1)
        for kind, dag_run in runs.items():
            assert deadline(dag, dag_run) == now + gap(this, following), kind


@every_schedule
def test_a_run_of_another_date(scheduler, name, intervals, start):
    dag, timetable, pairs = around_the_change(scheduler, name, intervals, start)
    (first, second), (last, following) = pairs[0], pairs[-1]
    early, late = first.run_after + MINUTE, last.run_after + MINUTE
    for future in dated(timetable, early, late):  # Airflow holds its tasks until that date.
        assert deadline(dag, future, task_start=late) == following.run_after
    assert deadline(dag, dated(timetable, late, early)[0]) == late + gap(first, second)


@pytest.mark.parametrize(("name", "intervals"), CASES)
def test_a_run_triggered_before_the_first_ends_when_that_is_due(scheduler, name, intervals):
    dag, timetable, (first,) = scheduler(name, intervals, count=1)
    # Only a run without a logical date has tasks before the start date.
    at = SPRING.in_timezone("UTC") - (3 * DAY if AIRFLOW_V_3_0_PLUS else 0 * DAY)
    if at == first.run_after:
        pytest.skip("No run can come before the first.")
    runs = triggered(timetable, at)
    assert deadline(dag, runs.get("no logical date", runs["manual"])) == first.run_after


@pytest.mark.parametrize("schedule", ["* * * * *", MINUTE], ids=["cron", "delta"])
def test_an_old_and_frequent_schedule_is_not_walked_from_its_start(schedule, monkeypatch):
    at = pendulum.datetime(2025, 3, 10, 15, 0, 20)
    dag = DAG("dag", schedule=schedule, start_date=pendulum.datetime(2015, 1, 1), catchup=True)
    kind = type(core_timetable(dag.timetable))
    next_run = kind.next_dagrun_info

    def only_recent_runs(timetable, **arguments):
        info = next_run(timetable, **arguments)
        if info.run_after < at - HOUR:
            pytest.fail(f"The timetable was asked for the run of {info.run_after}.")
        return info

    monkeypatch.setattr(kind, "next_dagrun_info", only_recent_runs)
    assert deadline(dag, run("manual", at, at, at)) == at + 40 * SECOND


def test_the_last_run_before_the_end_date_ends_when_the_next_would_be_due(scheduler):
    dag, _, infos = scheduler("weekdays", end_date=SPRING + 3 * DAY)
    following = scheduler("weekdays")[2][len(infos)]
    assert deadline(dag, scheduled(infos[-1], infos[-1].run_after)) == following.run_after


def test_the_last_event_gets_as_long_as_the_one_before_it(scheduler):
    dag, timetable, (*_, before, last) = scheduler("events", count=99)
    assert deadline(dag, scheduled(last, last.run_after)) == last.run_after + gap(before, last)
    with pytest.raises(BadArgument, match="no deadline"):
        deadline(dag, triggered(timetable, last.run_after + HOUR)["manual"])


@pytest.mark.parametrize("schedule", [None, "@once", "@continuous", [Asset("rows")]])
@pytest.mark.parametrize("run_type", ["scheduled", "manual"])
def test_a_dag_without_a_next_run_has_only_its_timeout(schedule, run_type):
    dag = DAG("dag", schedule=schedule, start_date=SPRING, max_active_runs=1)
    dag_run = run(run_type, AUTUMN, AUTUMN, AUTUMN, (AUTUMN, AUTUMN))
    with pytest.raises(BadArgument, match="no deadline"):
        deadline(dag, dag_run)
    dag.dagrun_timeout = 5 * DAY  # Over the change of the clocks.
    assert deadline(dag, dag_run).timestamp() == AUTUMN.timestamp() + 5 * 86400


@pytest.mark.parametrize("name", SHORTHANDS)
def test_sla_ends_when_airflow_2_would_report_a_miss(scheduler, name):
    # Its `manage_slas` adds the SLA to the logical date of the following run.
    dag, _, pairs = around_the_change(scheduler, name, True, SPRING)
    for this, following in pairs:
        at = deadline(dag, scheduled(this, this.run_after), sla=DAY)
        assert at == following.logical_date + DAY


def test_sla_of_a_future_date_leaves_out_the_wait_for_that_date(scheduler):
    dag, timetable, infos = scheduler("nightly")
    date = infos[5].run_after
    for future in dated(timetable, infos[0].run_after, date):
        assert deadline(dag, future, task_start=date, sla=HOUR) == date + HOUR


def alert(reference, interval):
    callback = named("AsyncCallback")("asyncio.sleep")
    return named("DeadlineAlert")(
        getattr(named("DeadlineReference"), reference), interval, callback
    )


@pytest.mark.parametrize("intervals", [True, False])
def test_an_alert_on_an_old_logical_date_gives_its_interval_anew(scheduler, intervals):
    alerts = alert("DAGRUN_LOGICAL_DATE", 2 * HOUR)
    dag, timetable, infos = scheduler("nightly", intervals, deadline=alerts)
    now = infos[5].run_after + HOUR
    for old in dated(timetable, now, infos[0].run_after + 9 * HOUR):
        assert deadline(dag, old) == now + 2 * HOUR


def test_an_alert_on_the_queued_time_counts_a_manual_runs_wait_in_the_queue(scheduler):
    dag, timetable, infos = scheduler("nightly", deadline=alert("DAGRUN_QUEUED_AT", 5 * HOUR))
    queued = infos[0].run_after
    for kind in ("manual", "operator", "no logical date"):
        waited = triggered(timetable, queued, queued + HOUR)[kind]
        cleared = triggered(timetable, queued, queued + HOUR, clear_number=1)[kind]
        assert deadline(dag, waited) == queued + 5 * HOUR
        assert deadline(dag, cleared) == queued + 6 * HOUR  # A clear queues it anew.
