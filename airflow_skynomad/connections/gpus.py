"""This module expands a placement with `gpus` into one for each machine type. It blocks."""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.clouds.machine_types import MachineType, SellsGpus, choose, in_order, placed
from airflow_skynomad.clouds.reservations import HasReservations, check_reservations
from airflow_skynomad.connections import Accounts, connect_cloud
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements.base import Placement, PublicCloud

log = logging.getLogger("airflow_skynomad")


class Resolved(NamedTuple):
    """This tuple holds a job's placements and accounts once each names a machine type."""

    placements: list[Placement]
    accounts: list[str | None]
    machine_types: dict[str, list[MachineType]]
    """This maps a hash of each `gpus` placement to the types chosen for it. `JobSpec` stores it."""


def asks_for_gpus(placement: Placement) -> bool:
    return isinstance(placement, PublicCloud) and placement.gpus is not None


def resolve(
    placements: Sequence[Placement],
    accounts: Accounts = (),
    earlier: Mapping[str, list[MachineType]] | None = None,
) -> Resolved:
    """Replace each placement that asks for GPUs with one for each matching machine type.

    A placement that has not changed since `earlier` was recorded keeps the types chosen then.
    """
    resolved, earlier = Resolved([], [], {}), earlier or {}
    public = [each for each in placements if isinstance(each, PublicCloud)]
    alternatives = [text for each in public for text in each.gpus or ()]
    for place, account in zip(placements, accounts or [None] * len(placements), strict=True):
        found = [place]
        if isinstance(place, PublicCloud) and place.gpus:
            key = _key(place)
            try:
                types = earlier.get(key) or choose(
                    place, cast(SellsGpus, connect_cloud(place, account)), alternatives
                )
            except Exception as error:
                # The first placement cannot be skipped, because it decides the home bucket.
                if not resolved.placements or isinstance(error, BadArgument):
                    raise
                log.warning("Going on without %s: %s", place.kind, error)
                continue
            resolved.machine_types[key] = types
            found = [placed(place, each) for each in types]
        if isinstance(place, PublicCloud) and place.reservations:
            for each in reservation_findings(place, found, account):
                if each.health is not Health.OK:
                    log.warning("%s %s", each.detail, each.fix)
        resolved.placements.extend(found)
        resolved.accounts.extend([account] * len(found))
    first = next(iter(in_order(resolved.machine_types)), None)
    if first and first.alternative and not first.speed:
        log.warning(
            "`work` is for %s, which the job cannot have. It is taken to hold for %s too, so the "
            "job can be late if that is slower. speed= states it.",
            alternatives[0],
            first.label,
        )
    return resolved


def _key(place: Placement) -> str:
    return hashlib.sha256(json.dumps(place.to_dict(), sort_keys=True).encode()).hexdigest()[:16]


def reservation_findings(
    place: PublicCloud,
    resolved: Sequence[Placement],
    account: str | None = None,
    num_nodes: int = 1,
) -> list[Finding]:
    """Check a placement's reservations against its machine types, and return the findings."""
    cloud = cast(HasReservations, connect_cloud(place, account))
    return list(check_reservations(place, cloud, cast(Sequence[PublicCloud], resolved), num_nodes))
