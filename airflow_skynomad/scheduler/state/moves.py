"""This module estimates how long data takes to reach a machine, and outputs to reach their URL."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from airflow_skynomad.checkpoints.parallel import SLOTS
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.state.inputs import Input
from airflow_skynomad.scheduler.state.journal import Journal, Outputs
from airflow_skynomad.scheduler.state.launch import Launch
from airflow_skynomad.scheduler.state.progress import Progress, cold_start_seconds


class Route(NamedTuple):
    """A route gives the time that each transferred object takes, apart from its bytes."""

    requests: int
    """Each object takes this many requests. All requests share one limit on concurrency."""
    least_seconds: float
    """Each object takes at least this long, because a request uses processor time."""

    def seconds(self, objects: float, request_seconds: float) -> float:
        return objects * max(self.least_seconds, self.requests * request_seconds / SLOTS)


SIGNED = Route(1, 0.001)
COPIED = Route(1, 0.0025)
PULLED = Route(2, 0.003)
DELIVERED = Route(2, 0.004)
"""Delivery is an upload and a copy. `make benchmark-inputs` checks all four routes' figures."""


def object_seconds(data: Input, target: Region, *, is_copied: bool = False) -> float:
    """Return the extra time that an input takes to reach a region due to its number of files."""
    if not (listing := data.listing):
        return 0.0
    if is_in_place(data, target) and listing.is_signable and not is_copied:
        route = SIGNED
    else:
        route = COPIED if data.region.shares_account(target) else PULLED
    return route.seconds(listing.objects, listing.request_seconds)


def is_in_place(data: Input, target: Region) -> bool:
    """Return whether an input lies in a machine's own region, where reading it costs no egress."""
    return (data.region.cloud, data.region.name) == (target.cloud, target.name)


def move_seconds(
    journal: Journal, checkpoint_bytes: float, regions: Iterable[Region], gb_per_second: float
) -> float:
    """Return what the checkpoint and the inputs may add to a cold start in the slowest region."""
    # A measured cold start already includes its transfer, so only the excess is estimated.
    measured, inputs = journal.largest_move, journal.inputs
    size_bytes = checkpoint_bytes + sum([each.size_bytes for each in inputs])
    seconds = max(0.0, size_bytes - measured.size_bytes) / 1e9 / gb_per_second
    seconds += max(0.0, measured.seconds - cold_start_seconds(journal))
    if inputs:
        slowest = max(sum(object_seconds(each, region) for each in inputs) for region in regions)
        seconds += max(0.0, slowest - measured.object_seconds)
    return seconds


def note_outputs(journal: Journal, launch: Launch) -> None:
    """Record the number and size of the job's outputs so far, to predict their delivery time."""
    if not (launch.status and launch.status.output_files):
        return
    status = launch.status
    seen = Outputs(status.output_files, status.output_bytes, status.work_seconds)
    first, last = journal.outputs or (seen, seen)
    if seen.files == last.files:  # The same snapshot is reported until the next.
        seen = replace(seen, work_seconds=last.work_seconds)
    journal.outputs = first, seen


def delivery_seconds(journal: Journal, work: Progress, gb_per_second: float) -> float:
    """Return the time to upload and deliver the outputs, if their number grows as it has so far.

    Their bytes are not extrapolated, since a job that keeps its last few models soon stops growing.
    """
    if not journal.outputs:
        return 0.0
    first, last = journal.outputs
    files = float(last.files)
    if last.work_seconds > first.work_seconds and last.files > first.files:
        per_second = (last.files - first.files) / (last.work_seconds - first.work_seconds)
        files += per_second * max(0.0, work.total_seconds - last.work_seconds)
    listings = filter(None, (each.listing for each in journal.inputs))
    request_seconds = max((each.request_seconds for each in listings), default=0.0)
    return last.size_bytes / 1e9 / gb_per_second + DELIVERED.seconds(files, request_seconds)
