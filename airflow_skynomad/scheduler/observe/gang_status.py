"""This module merges the statuses of a gang's nodes into one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from airflow_skynomad.agent.protocol import Stage, Status

_URGENCY = [Stage.FAILED, Stage.CORRUPT, Stage.BROKEN, Stage.PREPARING, Stage.RUNNING]
_URGENCY += [Stage.STOPPING, Stage.STOPPED, Stage.SUCCEEDED]


def merge_statuses(statuses: Sequence[Status | None], last: Status | None = None) -> Status | None:
    """Return a gang's status: it fails if any node fails, and succeeds only if all do.

    `last` is the gang's previous status. Return None while a node has yet to report and none has
    failed.
    """
    if len(statuses) == 1:
        return statuses[0]
    heard = [status for status in statuses if status]
    if not heard:
        return None
    # A rank whose peer loses a GPU fails too, and may be the first to.
    worst = min(heard, key=lambda each: (not each.has_gpu_fault, _URGENCY.index(each.stage)))
    if len(heard) < len(statuses) and worst.stage not in _URGENCY[:3]:
        return None
    live = [status for status in heard if not status.stage.is_final]
    # One rank may be quiet by design, so the most active rank counts.
    watched = [status for status in live if status.quiet_seconds is not None]
    gang = replace(
        worst,
        at=min(status.at for status in live) if live else max(status.at for status in heard),
        fraction=next((each.fraction for each in heard if each.fraction is not None), None),
        notice=any(status.notice for status in heard),
        is_shut_down={status.is_shut_down for status in heard if status.notice} == {True},
        warning=_first(status.warning for status in heard),
        work_seconds=max(status.work_seconds for status in heard),
        quiet_seconds=min((status.quiet_seconds or 0.0 for status in watched), default=None),
        idle_seconds=min((status.idle_seconds for status in watched), default=0.0),
        stalled_seconds=min(status.stalled_seconds for status in watched or heard),
        saved_nothing_new=all(status.saved_nothing_new for status in heard),
        stray_folder=_first(status.stray_folder for status in heard),
        outside_folder=_first(status.outside_folder for status in heard),
        gpus=tuple(gpu for status in heard for gpu in status.gpus),
        lacks_orders=any(status.lacks_orders for status in heard),
        has_failed_lines=any(status.has_failed_lines for status in heard),
        output_files=sum(status.output_files for status in heard),
        output_bytes=sum(status.output_bytes for status in heard),
    )
    if not last or last.quiet_seconds is None or gang.quiet_seconds is None:
        return gang
    # When the most active rank ends, the gang has been quiet only since then.
    passed = max(0.0, gang.at - last.at)
    return replace(
        gang,
        quiet_seconds=min(gang.quiet_seconds, last.quiet_seconds + passed),
        idle_seconds=min(gang.idle_seconds, last.idle_seconds + passed),
    )


def _first(texts: Iterable[str | None]) -> str | None:
    return next(filter(None, texts), None)
