"""This module learns how often the job saves by itself, and whether it saves on SIGTERM."""

from __future__ import annotations

import math

from airflow_skynomad.agent.protocol import Action, Stage, Status
from airflow_skynomad.checkpoints.head import Head
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.launch import Ending, Launch, Phase
from airflow_skynomad.scheduler.state.speeds import UNCOUNTED, is_measured_by_fraction, work_in

NEVER_SECONDS = 1e10
"""This is the save interval of a job that never saves. JSON cannot hold infinity."""
SAME_WORK_SHARE = 0.9
"""Two stretches of work count as the same if one is this share of the other."""
GAPS_KEPT = 5
TRUSTED_GAPS = 2
"""An estimate from before the run is used until this many gaps between saves are measured."""
START_UP_POLLS = 2


def save_interval_seconds(journal: Journal) -> float:
    """Return the most work that is expected between two saves, or zero if that is unknown."""
    saving = journal.saving
    gaps = saving.gaps_seconds or [journal.unsaved_seconds]
    if len(gaps) >= TRUSTED_GAPS:
        return max(gaps)
    given = saving.usual_interval_seconds or journal.spec.checkpoint_interval_seconds
    return max(*gaps, given or 0.0)


def note_saves(
    journal: Journal, launch: Launch, head: Head, before: tuple[float, Status | None], now: float
) -> None:
    """Measure the gaps between the job's saves from a machine's latest status and checkpoints.

    `before` holds the saved work and the status at the previous poll.
    """
    status, saving, (saved_before, status_before) = launch.status, journal.saving, before
    if launch.phase is not Phase.RUNNING or not status or not _is_measurable(journal, launch):
        return  # A save on SIGTERM comes early, and tells nothing of the job's own pace.
    restored = work_in(journal, launch.restore) if launch.restore else 0.0
    saves = [restored] + [work_in(journal, each) for each in head.checkpoints]
    saved, is_stopping = max(saves), status.notice or status.stage is not Stage.RUNNING
    if saved > max(saved_before, restored) and not is_stopping:
        # A save counts only once it is uploaded, so more than the gap may have gone unsaved.
        unsaved = (work_in(journal, status_before) if status_before else 0.0) - saved_before
        previous, launch.saved_at = max(each for each in saves if each < saved), now
        gap = max(saved - previous, unsaved)
        if previous > restored or not _may_be_start_up(journal, gap):
            saving.gaps_seconds = [*saving.gaps_seconds, gap][-GAPS_KEPT:]
            journal.unsaved_seconds, saving.longest_unsaved_seconds = gap, 0.0
    unsaved = work_in(journal, status) - saved
    saving.longest_unsaved_seconds = max(saving.longest_unsaved_seconds, unsaved)
    if not is_stopping:
        launch.last_saved_seconds, launch.last_unsaved_seconds = saved, unsaved


def note_stop(journal: Journal, launch: Launch, head: Head) -> None:
    """Learn whether the job saves on SIGTERM, from the checkpoints of a stopped machine."""
    status, unsaved = launch.status, launch.last_unsaved_seconds
    if not (status and status.stage is Stage.STOPPED and unsaved > 0) or launch.is_stalled:
        return
    saved = max([work_in(journal, each) for each in head.checkpoints], default=0.0)
    gap, interval = saved - launch.last_saved_seconds, save_interval_seconds(journal)
    if gap <= 0:
        # A missing save proves nothing after a preemption, or if little work was new.
        had_need = journal.saving.on_stop is None or unsaved > journal.spec.poll_seconds
        if launch.ending is Ending.LEFT and launch.ordered is Action.STOP and had_need:
            journal.saving.on_stop = False
    # A shorter gap is a save from before the signal, and a longer one was due anyway.
    elif SAME_WORK_SHARE * unsaved <= gap < SAME_WORK_SHARE * (interval or math.inf):
        journal.saving.on_stop = True


def _may_be_start_up(journal: Journal, gap_seconds: float) -> bool:
    """Return whether a machine's first save is so early that it may only be a start-up file."""
    known = max(save_interval_seconds(journal), journal.saving.longest_unsaved_seconds)
    return gap_seconds < max(SAME_WORK_SHARE * known, START_UP_POLLS * journal.spec.poll_seconds)


def _is_measurable(journal: Journal, launch: Launch) -> bool:
    """Return whether work can be measured. On a GPU of unknown speed, the job must report it."""
    if launch.counted_speed != UNCOUNTED:
        return True
    has_fraction = launch.status is not None and launch.status.fraction is not None
    return has_fraction and is_measured_by_fraction(journal.spec)
