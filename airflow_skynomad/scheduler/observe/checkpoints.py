"""This module records in the journal the checkpoints that a machine has published."""

from __future__ import annotations

from collections.abc import Sequence

from airflow_skynomad.agent.shard.records import FILES_INPUT
from airflow_skynomad.checkpoints.head import Head, worth_keeping
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Saved
from airflow_skynomad.scheduler.state.launch import Launch


def take_checkpoints(state: JobState, launch: Launch, head: Head) -> None:
    """Add a launch's published checkpoints to the journal, and drop those no longer needed."""
    journal = state.journal
    # Until a fallback has saved, it has not shown that the newest checkpoint was at fault.
    if not head.checkpoints or (launch.is_fallback and not launch.has_saved(head)):
        return
    if launch.has_saved(head):
        journal.is_falling_back = journal.has_fallen_back_in_vain = False
    if head.checkpoints[0] != launch.restore:
        journal.losses_in_a_row = 0
    if not launch.is_fallback and _is_known(journal.saved, head, launch):
        return
    earlier = [saved for saved in journal.saved if saved.checkpoint not in head.checkpoints]
    if launch.is_fallback:
        earlier = [e for e in earlier if e.checkpoint.work_seconds <= launch.restored_seconds]
    known = [*(Saved(each, launch.region) for each in head.checkpoints), *earlier]
    kept = worth_keeping([saved.checkpoint for saved in known])
    journal.saved = [saved for saved in known if saved.checkpoint in kept]
    for data in journal.inputs:
        if journal.files and data.name == FILES_INPUT:  # A move takes only those that are left.
            data.size_bytes = journal.files.left_bytes


def _is_known(saved: Sequence[Saved], head: Head, launch: Launch) -> bool:
    """Return whether the journal's newest checkpoints are those that the launch published."""
    first = [(each.checkpoint, each.region) for each in saved[: len(head.checkpoints)]]
    return first == [(each, launch.region) for each in head.checkpoints]
