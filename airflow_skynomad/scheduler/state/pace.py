"""This module estimates a job's length from the fractions done that it reports.

The pace is measured from one report to the next on the same machine, which leaves out the job's
start-up. Between two reports the estimate stands still, or a job that reports seldom would seem to
slow down and speed up in turn, and the safety net would come and go with it.
"""

from __future__ import annotations

from airflow_skynomad.agent.printed.pattern import TQDM
from airflow_skynomad.scheduler.state.journal import Journal, Pace
from airflow_skynomad.scheduler.state.launch import Launch, Rate

TRUSTED_FRACTION = 0.1
"""Until the pace is measured over this much of the job, `work` makes up the rest of the evidence.
That keeps a slow first minute from being taken for the pace of the whole job."""
FIRST_GAP_SHARE = 0.05
"""Until the job has reported progress twice, a report is overdue after this share of `work`."""


def note_fraction(journal: Journal, launch: Launch) -> None:
    """Update the job's pace from a machine's new status. Progress bars are left out."""
    status, last = launch.status, journal.pace
    if not (status and status.started_at is not None and launch is journal.current):
        return
    if (fraction := status.fraction) is None or journal.spec.program.progress == TQDM:
        return
    work, restored = status.work_seconds, launch.restore.fraction if launch.restore else None
    if restored is not None and fraction <= restored:
        return  # Many a script reports 0 as it starts, before it has loaded its checkpoint.
    if last and last.launch == launch.number:
        if fraction > last.fraction:
            gap, done = work - last.work_seconds, fraction - last.fraction
            measured = Rate(last.measured.seconds + gap, last.measured.fraction + done)
            journal.pace = Pace(launch.number, work, fraction, gap, measured)
        elif fraction < last.fraction:
            journal.pace = Pace(launch.number, work, fraction, last.gap_seconds, last.measured)
    else:
        gap = last.gap_seconds if last else max(work, FIRST_GAP_SHARE * journal.spec.work_seconds)
        # With `resume_from`, the first report may count another job's work too.
        is_own = fraction >= TRUSTED_FRACTION and not journal.seed
        first = Rate(work, fraction) if is_own else Rate()
        journal.pace = Pace(launch.number, work, fraction, gap, last.measured if last else first)


def left_seconds(pace: Pace, done_seconds: float, prior_seconds: float) -> float:
    """Return the work that is left, from the measured pace and a prior estimate of the total."""
    overdue = max(0.0, done_seconds - pace.work_seconds - pace.gap_seconds)
    assumed = max(0.0, TRUSTED_FRACTION - pace.measured.fraction)
    seconds = pace.measured.seconds + overdue + assumed * prior_seconds
    whole = seconds / (pace.measured.fraction + assumed)
    total = pace.work_seconds + overdue + (1 - pace.fraction) * whole
    return max(1e-3 * whole, total - done_seconds)
