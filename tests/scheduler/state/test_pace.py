"""A job with `work` of 10 hours, whose machine is looked at every minute."""

import pytest

from airflow_skynomad.agent.protocol import Program, Stage, Status
from airflow_skynomad.checkpoints.head import Checkpoint
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler.job import Deadline, JobSpec, Try
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.launch import Launch, Phase
from airflow_skynomad.scheduler.state.ledger import Meter
from airflow_skynomad.scheduler.state.pace import note_fraction
from airflow_skynomad.scheduler.state.progress import note_length, progress
from tests.fakes.simulated import HOUR, JOB, Market


def estimates(fraction_at, minutes, restore=None):
    """The estimated length in hours after each minute."""
    spec = JobSpec(Program(("job",)), 10 * HOUR)
    journal = Journal(JOB, JOB.key, spec, 0, Deadline(20 * HOUR, ""), "", Try(), "")
    launch = Launch(1, "", Market("west-a").zone, Mode.SPOT, 1, Meter(1, 0, 0), 0, 0)
    launch.phase, launch.ready_at, journal.launches, found = Phase.RUNNING, 0, [launch], []
    launch.restore = restore
    for minute in range(minutes):
        work_seconds = launch.restored_seconds + 60 * minute
        launch.status = Status(Stage.RUNNING, 60 * minute, 0, work_seconds, fraction_at(minute))
        note_fraction(journal, launch)
        note_length(journal, work := progress(journal))
        found.append(work.estimate_seconds / HOUR)
    return found


@pytest.mark.parametrize("every", [1, 20, 60, 150])
def test_the_estimate_stands_still_between_reports(every):
    found = estimates(lambda minute: minute // every * every / 600 or None, 590)
    assert found == pytest.approx([10] * 590, abs=0.02)


@pytest.mark.parametrize("start_up", [10, 25])
def test_a_slow_start_is_counted_once(start_up):
    found = estimates(lambda minute: (minute - start_up) / 600 if minute > start_up else None, 300)
    assert max(found) == pytest.approx(10 + start_up / 60, rel=0.03)
    assert found[-1] == pytest.approx(10 + start_up / 60, abs=0.02)


@pytest.mark.parametrize(("every", "hours"), [(1, 16), (30, 7), (480, 16)])
def test_the_reported_pace_replaces_work(every, hours):
    minutes = max(every + 1, 200)
    found = estimates(lambda minute: minute // every * every / 60 / hours or None, minutes)
    assert found[-1] == pytest.approx(hours, rel=0.01)


def test_a_report_that_is_overdue_lengthens_the_estimate():
    found = estimates(lambda minute: min(minute // 30, 4) / 20 or None, 400)
    # At a fifth done it has had a report each half hour. Then an hour more passes with none.
    assert (found[150], found[210]) == pytest.approx((10, 10 + 1 + 0.8 / 0.15), abs=0.02)


def test_a_resumed_job_that_first_reports_zero_has_not_leapt_ahead():
    restore = Checkpoint((), 0, 4 * HOUR, 0.4)
    found = estimates(lambda minute: 0.4 + minute / 600 if minute > 2 else 0.0, 60, restore)
    assert found[3:] == pytest.approx([10] * 57, abs=0.02)
