"""This module finds which default image release a job used before SkyNomad was upgraded."""

from __future__ import annotations

import asyncio

from airflow_skynomad.clouds.image_release import CURRENT_RELEASE, FORMER_RELEASE, HasDefaultImage
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.world import Fleet

LOOKUP_SECONDS = 10.0


async def recover_image_release(journal: Journal, fleet: Fleet, notices: Notices) -> None:
    """Fill in `journal.image_release`, if the job began under a version that did not record it."""
    if journal.image_release:
        return
    zone = journal.last_zone or next((launch.zone for launch in journal.launches), None)
    if zone is None:
        journal.image_release = CURRENT_RELEASE
        return
    # That region may be down, so fall back to the former release if it does not answer soon.
    release = FORMER_RELEASE
    with notices.tolerating(f"look up the machine image of {zone.name}", again=False):
        cloud = fleet.cloud_of(zone.region)
        if isinstance(cloud, HasDefaultImage):
            async with asyncio.timeout(LOOKUP_SECONDS):
                release = await cloud.former_image_release(zone, journal.started_at)
    journal.image_release = release
