"""The deadline rules, from real DAGs, timetables and the run that a task is handed."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pendulum
import pytest
from airflow.models.taskinstance import uuid7
from airflow.sdk import (
    DAG,
    Asset,
    AssetOrTimeSchedule,
    AsyncCallback,
    CronDataIntervalTimetable,
    CronPartitionTimetable,
    DeadlineAlert,
    DeadlineReference,
    DeltaDataIntervalTimetable,
    MultipleCronTriggerTimetable,
)
from airflow.sdk.api.datamodels._generated import DagRun
from airflow.sdk.definitions.deadline import VariableInterval
from airflow.timetables.base import Timetable
from airflow.timetables.events import EventsTimetable

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators.deadline import choose_deadline
from airflow_skynomad.operators.run_facts import run_facts

HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
NIGHTLY = "0 2 * * *"
NIGHTLY_INTERVALS = CronDataIntervalTimetable(NIGHTLY, timezone="UTC")


def march(day, hour, minute=0):
    return datetime(2025, 3, day, hour, minute, tzinfo=UTC)


def dag_with(schedule=NIGHTLY, timezone="UTC", **arguments):
    start = pendulum.datetime(2025, 1, 1, tz=timezone)
    return DAG("nightly", schedule=schedule, start_date=start, max_active_runs=1, **arguments)


def run(*, due, started, interval=None, run_type="scheduled", clear_number=0):
    start, end = interval or (None, None)
    return DagRun(
        dag_id="nightly",
        run_id="run",
        logical_date=start,
        data_interval_start=start,
        data_interval_end=end,
        run_after=due,
        start_date=started,
        end_date=None,
        run_type=run_type,
        state="running",
        clear_number=clear_number,
        consumed_asset_events=[],
        partition_key=None,
    )


def scheduled(started=None, length=timedelta(0), due=None, **arguments):
    """By default the run of 10 March at 02:00, which began five minutes later."""
    due = due or march(10, 2)
    started = started or due + timedelta(minutes=5)
    return run(due=due, started=started, interval=(due - length, due), **arguments)


def unscheduled(run_type="manual"):
    return run(due=march(10, 15), started=march(10, 15, 1), run_type=run_type)


def deadline_of(dag, dag_run, task_start=None, **arguments):
    """By default the task starts an hour into the run."""
    start = task_start or dag_run.start_date + HOUR
    chosen = choose_deadline(run_facts(dag, dag_run), start.timestamp(), **arguments)
    return datetime.fromtimestamp(chosen.at, UTC), chosen.source


def alert(reference, interval):
    return DeadlineAlert(reference, interval, AsyncCallback("asyncio.sleep"))


def test_each_rule_yields_to_the_one_before_it():
    alerting = dag_with(deadline=alert(DeadlineReference.DAGRUN_LOGICAL_DATE, 9 * HOUR))
    chosen = [
        deadline_of(alerting, scheduled(), deadline=march(12, 0), sla=12 * HOUR),
        deadline_of(alerting, scheduled(), sla=12 * HOUR),
        deadline_of(alerting, scheduled()),
        deadline_of(dag_with(), scheduled()),
    ]
    assert chosen == [
        (march(12, 0), "the deadline argument"),
        (march(10, 14), "sla of 12h from the end of the data interval"),
        (march(10, 11), "the DAG's DeadlineAlert, 9h after the logical date"),
        (march(11, 2), "the time the next run is due"),
    ]


def test_a_duration_counts_from_the_tasks_start():
    assert deadline_of(dag_with(), scheduled(), deadline=4 * HOUR) == (
        march(10, 7, 5),
        "the deadline argument, 4h from the task's first start",
    )


def test_sla_counts_from_the_end_of_a_real_interval():
    at, _ = deadline_of(dag_with(NIGHTLY_INTERVALS), scheduled(length=DAY), sla=6 * HOUR)
    assert at == march(10, 8)


@pytest.mark.parametrize(
    ("schedule", "run_type"), [(None, "manual"), ([Asset("rows")], "asset_triggered")]
)
def test_sla_counts_from_the_start_of_a_run_without_an_interval(schedule, run_type):
    assert deadline_of(dag_with(schedule), unscheduled(run_type), sla=6 * HOUR) == (
        march(10, 21, 1),
        "sla of 6h from the run's start",
    )


@pytest.mark.parametrize(
    ("schedule", "dag_run", "expected"),
    [
        (6 * HOUR, scheduled(), march(10, 8)),
        (NIGHTLY_INTERVALS, scheduled(length=DAY), march(11, 2)),
        (DeltaDataIntervalTimetable(6 * HOUR), scheduled(length=6 * HOUR), march(10, 8)),
        ("0 2 * * 1-5", scheduled(due=march(14, 2)), march(17, 2)),  # a Friday
        (
            MultipleCronTriggerTimetable(NIGHTLY, "30 18 * * *", timezone="UTC"),
            scheduled(),
            march(10, 18, 30),
        ),
        (
            EventsTimetable([pendulum.instance(march(day, 2)) for day in (3, 10, 20)]),
            scheduled(),
            march(20, 2),
        ),
        (
            CronPartitionTimetable(NIGHTLY, timezone="UTC"),
            run(due=march(10, 2), started=march(10, 2, 5)),
            march(11, 2),
        ),
        (NIGHTLY, unscheduled(), march(11, 2)),
        (NIGHTLY_INTERVALS, unscheduled(), march(11, 2)),
        (6 * HOUR, unscheduled(), march(10, 21)),
        (DeltaDataIntervalTimetable(6 * HOUR), unscheduled(), march(10, 18)),
        (
            AssetOrTimeSchedule(timetable=NIGHTLY_INTERVALS, assets=Asset("rows")),
            unscheduled("asset_triggered"),
            march(11, 2),
        ),
    ],
)
def test_the_job_is_done_before_the_next_run_is_due(schedule, dag_run, expected):
    assert deadline_of(dag_with(schedule), dag_run) == (expected, "the time the next run is due")


def test_the_next_run_follows_a_change_of_the_clocks():
    # Noon in Berlin is 11:00 UTC on 29 March 2025, and 10:00 UTC the day after.
    dag = dag_with("0 12 * * *", timezone="Europe/Berlin")
    assert deadline_of(dag, scheduled(due=march(29, 11)))[0] == march(30, 10)


def test_a_timetable_that_cannot_answer_does_not_stop_another_rule():
    class Confused(Timetable):
        def next_dagrun_info(self, **_):
            raise LookupError("no calendar for this year")

    assert deadline_of(dag_with(Confused()), scheduled(), sla=6 * HOUR)[0] == march(10, 8)


def test_the_last_run_before_the_end_date_has_a_deadline_too():
    assert deadline_of(dag_with(end_date=march(10, 3)), scheduled())[0] == march(11, 2)


@pytest.mark.parametrize("schedule", [None, "@once", "@continuous", [Asset("rows")]])
def test_without_any_rule_the_error_names_the_arguments(schedule):
    with pytest.raises(BadArgument, match=r"no deadline.*deadline=.*sla="):
        deadline_of(dag_with(schedule), unscheduled())


@pytest.mark.parametrize(
    ("reference", "interval", "expected", "words"),
    [
        (DeadlineReference.DAGRUN_QUEUED_AT, 3 * HOUR, march(10, 5, 5), "3h after the run's start"),
        (DeadlineReference.FIXED_DATETIME(march(13, 9)), -HOUR, march(13, 8), "1h before its fix"),
        (DeadlineReference.FIXED_DATETIME(march(13, 9)), 0 * HOUR, march(13, 9), "at its fixed"),
        (DeadlineReference.AVERAGE_RUNTIME(), HOUR, march(11, 2), "the next run"),
    ],
)
def test_each_kind_of_alert(reference, interval, expected, words):
    at, source = deadline_of(dag_with(deadline=alert(reference, interval)), scheduled())
    assert at == expected
    assert words in source


def task_instance_created(moment, monkeypatch):
    """A task instance with the ID that Airflow would give it at that moment."""
    with monkeypatch.context() as then:
        then.setattr("uuid6._last_v7_timestamp", None)
        then.setattr("time.time_ns", lambda: int(moment.timestamp()) * 10**9)
        return SimpleNamespace(id=uuid7())


@pytest.mark.parametrize(
    ("run_type", "due", "task_created", "expected", "words"),
    [
        ("scheduled", march(10, 2), march(10, 2, 1), march(10, 8, 1), "the run was queued"),
        ("manual", march(10, 3), march(10, 1), march(10, 7), "the run was queued"),
        ("manual", march(3, 9), march(10, 3, 30), march(10, 9, 30), "the run was queued"),
        ("manual", march(10, 3), march(10, 4, 30), march(10, 9), "the run was triggered"),
        ("scheduled", march(10, 2), march(10, 4, 30), march(10, 10), "the run's start"),
    ],
    ids=["waited", "run_after is later", "run_after is earlier", "mapped", "mapped on schedule"],
)
def test_an_alert_on_the_queued_time_counts_from_when_the_run_was_queued(
    run_type, due, task_created, expected, words, monkeypatch
):
    dag = dag_with(deadline=alert(DeadlineReference.DAGRUN_QUEUED_AT, 6 * HOUR))
    dag_run = run(due=due, started=march(10, 4), run_type=run_type)
    facts = run_facts(dag, dag_run, task_instance_created(task_created, monkeypatch))
    chosen = choose_deadline(facts, march(10, 5).timestamp())
    assert chosen.at == expected.timestamp()
    assert f"6h after {words}" in chosen.source


def test_the_earliest_of_several_alerts_counts():
    alerts = [alert(DeadlineReference.DAGRUN_LOGICAL_DATE, hours * HOUR) for hours in (9, 5, 7)]
    assert deadline_of(dag_with(deadline=alerts), scheduled())[0] == march(10, 7)


def test_an_alert_on_the_logical_date_is_passed_over_in_a_run_without_one():
    dag = dag_with(deadline=alert(DeadlineReference.DAGRUN_LOGICAL_DATE, HOUR))
    assert deadline_of(dag, unscheduled())[0] == march(11, 2)


def test_an_alert_may_take_its_interval_from_a_variable(monkeypatch, caplog):
    dag = dag_with(deadline=alert(DeadlineReference.DAGRUN_LOGICAL_DATE, VariableInterval("due")))
    monkeypatch.setenv("AIRFLOW_VAR_DUE", "18000")
    at, source = deadline_of(dag, scheduled())
    assert at == march(10, 7)
    assert "the present value of the Variable 'due'" in source

    monkeypatch.setenv("AIRFLOW_VAR_DUE", "soon")
    assert deadline_of(dag, scheduled())[0] == march(11, 2)
    assert "set the Variable 'due' to a number of seconds" in caplog.text


def test_dagrun_timeout_caps_any_rule_and_the_margin_comes_off_last():
    dag = dag_with(dagrun_timeout=8 * HOUR)
    assert deadline_of(dag, scheduled(), deadline=march(12, 0), margin=HOUR / 2) == (
        march(10, 9, 35),
        "dagrun_timeout of 8h from the run's start, which comes before the deadline argument, "
        "less a margin of 30m",
    )


def test_a_generous_dagrun_timeout_changes_nothing():
    assert deadline_of(dag_with(dagrun_timeout=3 * DAY), scheduled())[0] == march(11, 2)


def test_dagrun_timeout_alone_is_the_deadline():
    dag = dag_with(None, dagrun_timeout=2 * HOUR)
    assert deadline_of(dag, unscheduled())[0] == march(10, 17, 1)


@pytest.mark.parametrize("run_type", ["scheduled", "backfill"])
def test_a_run_of_an_old_date_gets_the_same_window_from_its_own_start(run_type):
    late = scheduled(started=march(20, 9), run_type=run_type)
    assert deadline_of(dag_with(), late)[0] == march(21, 9)
    assert deadline_of(dag_with(), late, sla=6 * HOUR) == (
        march(20, 15),
        "sla of 6h from the end of the data interval, which had passed, "
        "so the same 6h from the run's start",
    )


def test_a_renewed_alert_leaves_out_the_interval_that_precedes_the_run():
    # 30 hours after the logical date is 6 hours after a daily interval ends.
    dag = dag_with(
        NIGHTLY_INTERVALS, deadline=alert(DeadlineReference.DAGRUN_LOGICAL_DATE, 30 * HOUR)
    )
    assert deadline_of(dag, scheduled(started=march(20, 9), length=DAY))[0] == march(20, 15)


@pytest.mark.parametrize(
    ("run_start", "task_start", "expected"),
    [
        (march(10, 2, 5), march(10, 4), march(10, 8)),  # not past yet
        (march(10, 2, 5), march(10, 9), march(10, 15)),  # cleared while the run went on
        (march(12, 0), march(12, 1), march(12, 6)),  # cleared after it ended, so it began anew
        (march(12, 0), march(12, 7), march(12, 13)),  # and cleared again while it went on
    ],
)
def test_a_cleared_task_gets_a_new_window_once_the_old_has_passed(run_start, task_start, expected):
    cleared = scheduled(started=run_start, clear_number=1)
    assert deadline_of(dag_with(), cleared, task_start, sla=6 * HOUR)[0] == expected


@pytest.mark.parametrize("run_start", [march(10, 2), march(10, 1)], ids=["punctual", "early"])
def test_a_slow_backfill_that_had_its_whole_window_keeps_the_deadline_and_its_reason(run_start):
    backfill = scheduled(started=run_start, run_type="backfill")
    assert deadline_of(dag_with(), backfill, march(10, 9), sla=6 * HOUR) == (
        march(10, 8),
        "sla of 6h from the end of the data interval",
    )


def test_slow_upstream_tasks_do_not_move_the_deadline():
    assert deadline_of(dag_with(), scheduled(), march(10, 9), sla=6 * HOUR)[0] == march(10, 8)


def test_a_time_that_the_user_fixed_before_the_run_is_never_moved():
    backfill = scheduled(started=march(20, 9), run_type="backfill")
    fixed = dag_with(deadline=alert(DeadlineReference.FIXED_DATETIME(march(1, 0)), HOUR))
    assert deadline_of(dag_with(), backfill, deadline=march(11, 0))[0] == march(11, 0)
    assert deadline_of(fixed, backfill)[0] == march(1, 1)


@pytest.mark.parametrize(
    ("due", "logical", "clears"),
    [(march(20, 9), march(5, 0), 0), (march(20, 1, 55), march(20, 1, 55), 1)],
    ids=["an old date", "cleared"],
)
def test_a_manual_run_whose_window_has_passed_gets_a_punctual_runs(due, logical, clears):
    facts = {"interval": (logical, logical), "run_type": "manual", "clear_number": clears}
    assert deadline_of(dag_with(), run(due=due, started=march(20, 9), **facts))[0] == march(21, 9)
