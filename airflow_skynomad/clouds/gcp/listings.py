"""This module lists Compute Engine's zonal resources and notes unreachable zones. Calls block."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from google.api_core.exceptions import ServerError, ServiceUnavailable
from requests import RequestException

from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.zones import PartialListing
from airflow_skynomad.placements.base import is_in
from airflow_skynomad.placements.gcp import Gcp

T = TypeVar("T")

ZONES_SECONDS = 3600.0
_OF_A_PAGE = "warning/code,nextPageToken"


@dataclass(frozen=True)
class Listed:
    """`Listed` holds the resources that Compute Engine listed, each with its zone's name."""

    items: Sequence[tuple[str, Any]]
    unreachable: Sequence[str]
    """These zones or regions did not answer, so their resources are missing from `items`."""


def in_all_zones(
    clients: Clients, kind: str, project: str | None = None, *, fields: str = "", **query: str
) -> Listed:
    """List a kind of resource with one aggregated request. `fields` selects from each of them."""
    # Without this, an outage of any zone in the world fails the whole request.
    query["returnPartialSuccess"] = "true"
    if fields:
        query["fields"] = f"items/*/{kind}({fields}),items/*/warning/code,unreachables,{_OF_A_PAGE}"
    items: list[tuple[str, Any]] = []
    unreachable: set[str] = set()
    is_partial = False
    for page in _pages(clients, f"projects/{project or clients.project}/aggregated/{kind}", query):
        is_partial |= _is_unreachable(page)
        unreachable.update(map(base_name, page.get("unreachables", ())))
        for scope, found in page.get("items", {}).items():
            if _is_unreachable(found):
                unreachable.add(base_name(scope))
            items += [(base_name(scope), each) for each in found.get(kind, ())]
    if is_partial and not unreachable:
        raise ServiceUnavailable(f"Only some {kind} were listed, and no zone was named.")
    # A zone can fail between two pages, and half of a gang would look like a preempted one.
    return Listed([each for each in items if each[0] not in unreachable], sorted(unreachable))


def in_zone(clients: Clients, kind: str, zone: str, *, fields: str = "", **query: str) -> list[Any]:
    """List a kind of resource in one zone. Raise if the list would be incomplete."""
    if fields:
        query["fields"] = f"items({fields}),{_OF_A_PAGE}"
    items: list[Any] = []
    for page in _pages(clients, f"zones/{zone}/{kind}", query):
        if _is_unreachable(page):
            raise partial_listing((), [zone])
        items += page.get("items", ())
    return items


def zone_by_zone(
    clients: Clients, kind: str, region: str, *, fields: str = "", **query: str
) -> Listed:
    """List a kind of resource in a region, with one request for each of its zones."""
    answers, unreachable = ask_each_zone(
        zones_of(clients, region), lambda zone: in_zone(clients, kind, zone, fields=fields, **query)
    )
    return Listed([(zone, each) for zone, found in answers.items() for each in found], unreachable)


def zones_of(clients: Clients, region: str) -> list[str]:
    """Return the names of a region's zones, in order."""

    def look_up() -> list[str]:
        # Ask only for the zones, since a full request fails when quota data is unavailable.
        found = clients.compute("GET", f"regions/{region}", query={"fields": "zones"})
        return sorted(map(base_name, found.get("zones", ())))

    return shared_blocking(("gcp zones", clients.project, region), ZONES_SECONDS, look_up)


def ask_each_zone(zones: Sequence[str], ask: Callable[[str], T]) -> tuple[dict[str, T], list[str]]:
    """Call `ask` for all zones in parallel. Return the answers, and the unreachable zones."""
    with ThreadPoolExecutor(max(1, len(zones))) as pool:
        asked = {zone: pool.submit(ask, zone) for zone in zones}
    unreachable = [zone for zone, answer in asked.items() if is_outage(answer.exception())]
    return {zone: asked[zone].result() for zone in zones if zone not in unreachable}, unreachable


def is_outage(error: BaseException | None) -> bool:
    """Return whether an error means that the service was unavailable, and not that it refused."""
    return isinstance(error, ServerError | RequestException | PartialListing)


def within(region: str, unreachable: Sequence[str]) -> list[str]:
    """Return those of the unreachable zones or regions that lie in `region`."""
    return [name for name in unreachable if is_in(name, region)]


def within_placement(placement: Gcp, unreachable: Sequence[str]) -> list[str]:
    """Return those of the unreachable zones or regions in which the placement may launch."""
    return [
        name
        for region in placement.launch_regions
        for name in within(region, unreachable)
        if any(is_in(zone, name) for zone in placement.zones or [name])
    ]


def partial_listing(found: Sequence[Any], unreachable: Sequence[str]) -> PartialListing:
    """Return the error that says that some zones did not answer a request to list resources."""
    message = f"Compute Engine could not reach {', '.join(unreachable)}, so it lists nothing there."
    return PartialListing(message, found, unreachable)


def _pages(clients: Clients, path: str, query: Mapping[str, str]) -> Iterator[Any]:
    while True:
        yield (page := clients.compute("GET", path, query=query))
        if not page.get("nextPageToken"):
            return
        query = {**query, "pageToken": page["nextPageToken"]}


def _is_unreachable(answer: Any) -> bool:
    return answer.get("warning", {}).get("code") in ("UNREACHABLE", "PARTIAL_SUCCESS")


def base_name(path: str) -> str:
    """Return the last part of a resource's path or URL."""
    return path.rpartition("/")[2]
