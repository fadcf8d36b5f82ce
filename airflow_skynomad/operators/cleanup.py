"""This module lets a task do what `skynomad cleanup` does."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from datetime import timedelta

from airflow_skynomad.durations import parse_duration
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements import Placement, check_placements

log = logging.getLogger(__name__)


def clean_up(
    placements: Sequence[Placement], *, delete: bool = False, older_than: timedelta | str = "30d"
) -> None:
    """Log the orphaned machines and stale copies of this Airflow's jobs. Call it inside a task.

    It raises at the end if something could not be checked or deleted, or an orphan still runs.

    :param placements: Every region that the jobs use, with the connections and buckets.
    :param delete: Also end the machines and delete the copies.
    :param older_than: How long to keep a stopped job's checkpoint, and an ended job's journal.
    """
    # Imported here, to keep DAG parsing fast.
    from airflow_skynomad.admin.cleanup import Cleanup
    from airflow_skynomad.connections import connect_cloud
    from airflow_skynomad.operators.deployment import deployment_id

    if not isinstance(delete, bool):  # A rendered template gives "False", which is true.
        raise BadArgument(f"delete={delete!r} must be True or False.")
    seconds = parse_duration("older_than", older_than, allow_zero=True).total_seconds()
    clouds = [connect_cloud(placement) for placement in check_placements(placements)]
    open_points = []
    for leftover in Cleanup(seconds, delete, deployment_id()).run(clouds):
        log.info("%s", leftover)
        if leftover.needs_attention:
            open_points.append(str(leftover))
    if open_points:
        raise SkyNomadError("\n".join(["Clean-up has left these to you:", *open_points]))
