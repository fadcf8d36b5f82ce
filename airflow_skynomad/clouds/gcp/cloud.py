"""This module implements `Cloud` for a `Gcp` placement."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from functools import partial

from google.api_core.exceptions import BadRequest, Forbidden, NotFound

from airflow_skynomad.checkpoints.gcs import RETRY
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds import egress
from airflow_skynomad.clouds.calls import (
    LISTING_GAP_SECONDS,
    forget,
    in_thread,
    shared,
    shared_blocking,
)
from airflow_skynomad.clouds.console import MOST_NODES, Console, read_consoles
from airflow_skynomad.clouds.gcp import (
    errors,
    images,
    listings,
    machine_types,
    machines,
    quota,
    reservations,
)
from airflow_skynomad.clouds.gcp.buckets import ensure_bucket, find_bucket
from airflow_skynomad.clouds.gcp.clients import Clients, identity
from airflow_skynomad.clouds.gcp.launcher import Launcher
from airflow_skynomad.clouds.gcp.machines import Node
from airflow_skynomad.clouds.gcp.operation import failed_insert, read_operation
from airflow_skynomad.clouds.gcp.quotes import Quoter
from airflow_skynomad.clouds.interface import (
    Cause,
    JobTag,
    MachineGroup,
    Quote,
    Refused,
    Request,
    Tagged,
    Timing,
)
from airflow_skynomad.clouds.machine_types import MachineType
from airflow_skynomad.clouds.reservations import Reservation
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.base import is_in
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.policy.model import Mode, Region, Zone

LISTING_SECONDS = 5.0
BUCKET_SECONDS = 3600.0
MACHINE_TYPES_SECONDS = 600.0
CONSOLE_BYTES = 65_536


class GcpCloud:
    """`GcpCloud` runs one placement's machines on Compute Engine, with data in Cloud Storage."""

    def __init__(
        self, placement: Gcp, clients: Callable[[], Clients], pinned_to: str | None = None
    ) -> None:
        """`clients` blocks, and is called before each request so that credentials can change.

        If `pinned_to` is set, `clients` raises unless the connection leads to that project.
        """
        self.placement = placement
        self.clients = clients
        self._account = "/".join(filter(None, [placement.conn_id, placement.project]))
        self._listing = ("gcp machines", identity(placement), pinned_to)
        self.regions = [Region("gcp", self._account, name) for name in placement.regions]
        self.timing = Timing()
        self.quoter = Quoter(placement, self.regions, clients)
        self._launcher = Launcher(
            placement, clients, self.quoter, self.terminate_in_zone, self._listing
        )

    async def quotes(self, job: JobTag) -> Sequence[Quote]:
        return await self.quoter.quotes(job)

    async def launch(self, request: Request) -> None:
        try:
            await self._launcher.launch(request)
        finally:
            self._forget_listings(request.zone.region)
            if request.capacity:
                reservations.forget_listings(self.placement)

    async def former_image_release(self, zone: Zone, started_at: float) -> str:
        offering = await in_thread(lambda: self.quoter.offering(zone.region.name))
        return await in_thread(lambda: images.former_release(self.clients(), offering))

    async def queue_failure(self, zone: Zone, token: str) -> Refused | None:
        name = machines.node_name(token, 0)
        try:
            failed = await in_thread(lambda: failed_insert(self.clients(), zone.name, name))
        except Forbidden:  # Earlier releases' roles may not list operations.
            return None
        return errors.refusal_of_queue(zone.name, failed) if failed else None

    async def console(self, region: Region, token: str) -> Console:
        return read_consoles(await in_thread(lambda: self._serial_ports(region.name, token)))

    async def machines(self, job: JobTag, region: Region) -> Sequence[MachineGroup]:
        try:
            listing = await shared(
                self._listing, LISTING_SECONDS, lambda: machines.list_nodes(self.clients())
            )
        except Exception as error:
            if not listings.is_outage(error):
                raise
            listing = await shared(
                (self._listing, region.name),
                LISTING_SECONDS,
                lambda: machines.list_zone_by_zone(self.clients(), region.name),
            )
        return listing.groups(job.key, region.name)

    async def terminate(self, region: Region, token: str) -> None:
        listing = await in_thread(lambda: machines.list_region(self.clients(), region.name, token))
        nodes = [node for node in listing.in_region(region.name) if node.token == token]
        # A gang is in one zone, so once any node is found, unreachable zones do not matter.
        await self._delete_all(region, nodes or listing.whole(region.name, nodes))

    async def terminate_in_zone(self, zone: Zone, token: str) -> None:
        nodes = await in_thread(lambda: machines.list_launch(self.clients(), zone.name, token))
        await self._delete_all(zone.region, [node for node in nodes if node.token == token])

    def egress_usd_per_gb(self, source: Region, target: Region) -> float:
        return egress.usd_per_gb(source, target, self.placement.egress_usd_per_gb)

    def store(self, region: Region) -> Store:
        clients, given = self.clients(), self.placement.in_region("buckets", region.name)
        name = shared_blocking(
            ("gcp bucket", identity(self.placement), clients.project, region.name, given),
            BUCKET_SECONDS,
            lambda: ensure_bucket(clients, region.name, given),
        )
        return clients.store(f"gs://{name}")

    def existing_store(self, region: Region) -> Store | None:
        clients, given = self.clients(), self.placement.in_region("buckets", region.name)
        name = find_bucket(clients, region.name, given)
        return clients.store(f"gs://{name}") if name else None

    def tagged(self, region: Region) -> Sequence[Tagged]:
        return machines.list_region(self.clients(), region.name).tagged(region.name)

    def machine_types(self, *, everywhere: bool) -> Sequence[MachineType]:
        """Return the GPU machine types of all regions.

        Raise `PartialListing` if one of the placement's zones does not answer or, with
        `everywhere`, if any zone does not.
        """
        try:
            found, unreachable = shared_blocking(
                ("gcp machine types", self._listing),
                MACHINE_TYPES_SECONDS,
                lambda: machine_types.everywhere(self.clients()),
            )
        except Forbidden as error:
            raise Refused(
                Cause.CREDENTIALS,
                f"Machine types cannot be listed: {error.message}\nRun `skynomad setup "
                "gcp --apply`.",
            ) from error
        if not everywhere:
            unreachable = listings.within_placement(self.placement, unreachable)
        if unreachable:
            raise listings.partial_listing(found, unreachable)
        return found

    def reservations(self, region: str) -> Sequence[Reservation]:
        found = reservations.look_up(self.clients(), self.placement)
        return [each for each in found if each.missing_right or is_in(each.zone, region)]

    def machine_quota(self, region: Region, mode: Mode) -> float:
        return quota.machines_allowed(self, region.name, mode)

    def open(self, url: str) -> Store | None:
        return self.clients().store(url) if url.startswith("gs://") else None

    def locate(self, url: str) -> Region:
        name = url.removeprefix("gs://").partition("/")[0]
        try:
            location = self.clients().storage.get_bucket(name, retry=RETRY).location.lower()
        except Forbidden:
            # Reading objects does not need this permission. An unknown location gets the highest
            # price.
            location = "unknown"
        return Region("gcp", self._account, location)

    def _serial_ports(self, region: str, token: str) -> list[str]:
        clients, texts = self.clients(), []
        for node in machines.list_region(clients, region, token).in_region(region)[:MOST_NODES]:
            path = f"zones/{node.zone}/instances/{node.name}/serialPort"
            try:
                answer = clients.compute("GET", path, query={"start": str(-CONSOLE_BYTES)})
            except (BadRequest, NotFound):  # It is not running.
                continue
            except Forbidden as error:
                raise Refused(
                    Cause.CREDENTIALS,
                    "Without compute.instances.getSerialPortOutput, a machine that cannot reach "
                    "its bucket cannot say why. Run `skynomad setup gcp --apply`.",
                ) from error
            texts.append(answer.get("contents", ""))
        return texts

    async def _delete_all(self, region: Region, nodes: Sequence[Node]) -> None:
        deletions = [in_thread(partial(self._delete, node.zone, node.name)) for node in nodes]
        try:
            # Try every node, even if deleting one of them fails.
            for error in await asyncio.gather(*deletions, return_exceptions=True):
                if error:
                    raise error
        finally:
            self._forget_listings(region)
            # If no nodes were found, the machine deleted itself, which also frees a reserved place.
            if not any(node.is_spot for node in nodes):
                reservations.forget_listings(self.placement)

    def _forget_listings(self, region: Region) -> None:
        forget(self._listing, LISTING_GAP_SECONDS)
        forget((self._listing, region.name), LISTING_GAP_SECONDS)

    def _delete(self, zone: str, name: str) -> None:
        """Start deleting a machine, without waiting. A later search by tag finds a survivor."""
        clients = self.clients()
        with contextlib.suppress(NotFound):
            operation = read_operation(clients.compute("DELETE", f"zones/{zone}/instances/{name}"))
            if any(error.code != "RESOURCE_NOT_FOUND" for error in operation.errors):
                raise SkyNomadError(f"gcp {zone} did not end {name}: {errors.describe(operation)}")
