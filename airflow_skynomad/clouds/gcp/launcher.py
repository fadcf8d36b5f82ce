"""This module sends a Compute Engine launch within the rate limit, and checks its result."""

from __future__ import annotations

import asyncio
import contextlib
import time
import uuid
from collections.abc import Awaitable, Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial

from google.api_core.exceptions import Conflict

from airflow_skynomad.clouds.boot import stage_agent
from airflow_skynomad.clouds.calls import in_thread, shared, shared_blocking
from airflow_skynomad.clouds.extras import Extra, Extras
from airflow_skynomad.clouds.finding import LAUNCHES_IN_A_MOVE
from airflow_skynomad.clouds.gcp import errors, gangs, quota_use, reservations
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.gcp.disks import plan_disk
from airflow_skynomad.clouds.gcp.launch import LONG_NOTICE, STANDARD_QUOTA, send
from airflow_skynomad.clouds.gcp.machine_account import machine_account
from airflow_skynomad.clouds.gcp.operation import Operation, read_operation
from airflow_skynomad.clouds.gcp.quotes import Quoter
from airflow_skynomad.clouds.interface import Cause, Refused, Request
from airflow_skynomad.clouds.pacing import RateLimit, paced
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.policy.model import Mode, Zone

INSERT_LIMIT = RateLimit(burst=100, per_second=10.0)
"""This allows at most 700 inserts a minute. Deletions share the quota, which has been 1,500."""
AGENT_SECONDS = 60.0
OPERATION_SECONDS = 300.0
QUEUED_SECONDS = 3.0
"""A flex-start request counts as queued if it has not failed after this long."""
POLICY_SECONDS = 600.0


class Launcher:
    """A `Launcher` starts the Compute Engine machines of one placement."""

    def __init__(
        self,
        placement: Gcp,
        clients: Callable[[], Clients],
        quoter: Quoter,
        terminate: Callable[[Zone, str], Awaitable[None]],
        cache_key: Hashable,
    ) -> None:
        """`cache_key` identifies the credentials and the project in caches that jobs share."""
        self._placement, self._clients, self._quoter = placement, clients, quoter
        self._terminate, self._cache_key = terminate, cache_key
        self._extras = Extras()

    async def launch(self, request: Request) -> None:
        """Start all of the request's machines or none, as `Cloud.launch` does."""
        extras = await self._wanted_extras(request)
        await self._extras.launch(
            request.token, extras, partial(self._send_with_quota_fallback, request)
        )
        await self._check_reservation(request)

    async def _wanted_extras(self, request: Request) -> list[Extra]:
        if not request.boot:
            return []
        zone, extras = request.zone, []
        is_placed = request.capacity or "resourcePolicies" in (self._placement.launch_options or {})
        if request.num_nodes > 1 and gangs.can_be_compact(zone.machine_type) and not is_placed:
            key = ("gcp placement policy", self._cache_key, zone)
            try:
                await shared(
                    key, POLICY_SECONDS, lambda: gangs.ensure_policy(self._clients(), zone)
                )
                extras.append(gangs.COMPACT)
            except Exception as error:
                self._extras.do_without(gangs.COMPACT, error)
        extras += [gangs.GVNIC] * (request.num_nodes > 1)
        return extras + [LONG_NOTICE] * (request.mode is Mode.SPOT)

    async def _send_with_quota_fallback(
        self, request: Request, extras: Sequence[Extra], key: str
    ) -> None:
        """Send a launch, and retry on the standard quota if on-demand hits the preemptible one.

        Spot machines can fill the preemptible quota, which must not block the safety net.
        """
        try:
            return await self._send_paced(request, extras, key)
        except Refused as refusal:
            is_standard = request.mode is Mode.ON_DEMAND and not request.capacity
            names = errors.exceeded_quotas(refusal)
            if not (is_standard and any(name.startswith("PREEMPTIBLE") for name in names)):
                raise
            preemptible = refusal
        try:
            await self._send_paced(request, [*extras, STANDARD_QUOTA], f"{key}-standard")
        except Refused as refusal:
            if refusal.cause is Cause.QUOTA_TOO_LOW and preemptible.cause is Cause.QUOTA:
                raise preemptible from refusal  # The preemptible quota may still free up.
            raise

    async def _send_paced(self, request: Request, extras: Sequence[Extra], key: str) -> None:
        async def once() -> None:
            nonlocal key
            if operation := await in_thread(partial(self._send, request, extras, key)):
                # The same request ID would only be answered with this operation again. The
                # machines' names still keep a repeat from starting more.
                key = uuid.uuid4().hex
                await self._await_operation(request, operation)

        try:
            project = await in_thread(lambda: self._clients().project)
            await paced(project, INSERT_LIMIT, request, once)
        except Refused as refusal:
            if errors.may_leave_a_machine(refusal):
                await self._terminate(request.zone, request.token)
            if errors.exceeded_quotas(refusal):
                await in_thread(partial(self._check_quotas_can_fit, request, refusal))
            raise

    def _send(self, request: Request, extras: Sequence[Extra], key: str) -> Operation | None:
        """Return the launch's operation, or None if the machines are there already."""
        try:
            clients, offering = self._clients(), self._quoter.offering_in(request.zone)
            if request.boot:
                store = clients.store(request.boot.store_url)
                shared_blocking(("gcp agent", store.url), AGENT_SECONDS, lambda: stage_agent(store))
            placement = self._with_account(clients)
            with contextlib.suppress(Conflict):
                return send(clients, placement, offering, request, extras, key)
            return None
        except Exception as error:
            if refusal := errors.refusal_of_call(request, error):
                raise refusal from error
            raise

    def _with_account(self, clients: Clients) -> Gcp:
        """Return the placement with the machines' account, and warn if that is the default."""
        account = machine_account(clients, self._placement)
        if not account.email:
            self._extras.warn(
                "machine account",
                "Machines run as Compute Engine's default service account, which is often an "
                f"Editor of the project, because {account.why_default}. {account.fix}",
            )
        return replace(self._placement, service_account=account.email)

    async def _await_operation(self, request: Request, operation: Operation) -> None:
        """Poll a launch's operation until it is done or queued, and raise if it failed.

        The API's blocking wait would hold a thread for each launch and probe.
        """
        zone, name, began_at, pause = request.zone.name, operation.name, time.monotonic(), 0.1
        queues = request.capacity and request.capacity.queues

        def poll() -> Operation:
            return read_operation(self._clients().compute("GET", f"zones/{zone}/operations/{name}"))

        while not operation.is_done:
            if queues and time.monotonic() - began_at > QUEUED_SECONDS:
                return
            if time.monotonic() - began_at > OPERATION_SECONDS:
                raise SkyNomadError(f"gcp {zone} has not finished the launch {name}.")
            await asyncio.sleep(pause)
            operation, pause = await in_thread(poll), min(2 * pause, 3.0)
        codes = {error.code for error in operation.errors}
        if codes and not any("ALREADY_EXISTS" in code for code in codes):
            raise errors.refusal_of_operation(request, operation) or SkyNomadError(
                f"The launch in gcp {zone} failed: {errors.describe(operation)}"
            )

    async def _check_reservation(self, request: Request) -> None:
        if not request.capacity or request.capacity.queues:
            return
        if why := await in_thread(
            lambda: reservations.why_missed(self._clients(), self._placement, request)
        ):
            await self._terminate(request.zone, request.token)
            about = f"The {request.capacity.label} in gcp {request.zone.name}"
            raise Refused(Cause.NO_CAPACITY, f"{about} {why}")

    def _check_quotas_can_fit(self, request: Request, refusal: Refused) -> None:
        """Raise `QUOTA_TOO_LOW` if one of the quotas could not hold the launch even when unused."""
        offering = self._quoter.offering_in(request.zone)
        disk = plan_disk(self._placement, request.job, offering)
        for name, limit in errors.exceeded_quotas(refusal).items():
            if limit < (need := request.num_nodes * quota_use.per_machine(name, offering, disk)):
                what, _, _ = str(refusal).rpartition("\n")
                raise Refused(
                    Cause.QUOTA_TOO_LOW,
                    f"{what}\nThe launch alone takes {need} {name}. "
                    f"Raise it to {LAUNCHES_IN_A_MOVE * need} under IAM & Admin > Quotas, which "
                    "leaves room for a move.",
                ) from refusal
