"""This module tests the behaviour that the scheduler relies on in every cloud."""

from __future__ import annotations

import asyncio
import json
import time
import uuid
from collections.abc import Callable, Collection
from typing import Protocol, TypeVar

import pytest

from airflow_skynomad.agent.protocol import Action, Boot, Mailbox, Orders, Program, Stage, Status
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.interface import Cause, JobTag, MachineGroup, Refused, Request, State
from airflow_skynomad.placements import Placement, placement_from_dict
from airflow_skynomad.placements.kinds import provider_of
from airflow_skynomad.policy.model import Mode

T = TypeVar("T")

PATIENCE_SECONDS = 90


class Emulator(Protocol):
    """An emulator is a fake cloud on this host, which the tests inspect and control."""

    @property
    def alive(self) -> Collection[str]:
        """Return the tokens of the launches that cost money now."""

    def placement(self) -> Placement:
        """Return a placement that leads to this emulator."""

    def set_capacity(self, region: str, has_capacity: bool, /) -> None:
        """Make a region refuse spot, or sell it again."""

    def preempt(self, *, notice_seconds: float) -> None:
        """Give every spot machine its notice, and end it that much later."""

    def user_bucket(self, name: str, /) -> str:
        """Return the URL of a new bucket that the placement can open."""


def eventually(find: Callable[[], T | None], what: str) -> T:
    """Poll `find` and return its first true value, or fail the test after `PATIENCE_SECONDS`."""
    give_up_at = time.monotonic() + PATIENCE_SECONDS
    while not (found := find()):
        if time.monotonic() > give_up_at:
            pytest.fail(f"Waited {PATIENCE_SECONDS} s in vain for {what}.")
        time.sleep(0.2)
    return found


class Driver:
    """A driver calls the cloud as the scheduler would, for one job in the cloud's first region."""

    def __init__(self, emulator: Emulator, image: str | None) -> None:
        self._emulator = emulator
        self.job = JobTag(f"job-{uuid.uuid4().hex[:8]}", time.time(), image=image)
        self.reconnect()
        self.region = self.cloud.regions[0]

    def reconnect(self) -> None:
        """Go on with a new cloud object and empty caches, as another process would."""
        calls.reset()
        placement = self._emulator.placement()
        self.cloud = provider_of(placement.kind).connect(placement, None)

    def request(self, command: str | None, mode: Mode = Mode.SPOT, num_nodes: int = 1) -> Request:
        """Return a request whose machines run a shell command, or a probe if `command` is None."""
        quotes = [
            q for q in asyncio.run(self.cloud.quotes(self.job)) if q.zone.region == self.region
        ]
        quote, boot = next((each for each in quotes if each.mode is mode), quotes[0]), None
        if command:
            store, mailbox = self.cloud.store(self.region), Mailbox(f"{self.job.key}/", 1)
            boot = Boot(store.url, mailbox, time.time() + 120, 0.3, num_nodes=num_nodes)
            program = Program(("bash", "-c", command), image=self.job.image)
            store.put(mailbox.orders, encode(Orders(Action.RUN, boot.expires_at, program)))
        token = uuid.uuid4().hex
        return Request(
            self.job, token, quote.zone, quote.mode, num_nodes, boot, 600, quote.capacity
        )

    def launch(self, request: Request) -> Request:
        asyncio.run(self.cloud.launch(request))
        return request

    def terminate(self, token: str) -> None:
        asyncio.run(self.cloud.terminate(self.region, token))

    def alive(self) -> list[MachineGroup]:
        groups = asyncio.run(self.cloud.machines(self.job, self.region))
        return [group for group in groups if group.state is State.ALIVE]

    def until_alive_are(self, *tokens: str) -> None:
        what = f"`machines` to list {len(tokens)} launches as alive"
        eventually(lambda: tuple(group.token for group in self.alive()) == tokens, what)

    def until_stage(self, request: Request, stage: Stage) -> Status:
        assert request.boot
        store, key = self.cloud.store(self.region), request.boot.mailbox.status(0)

        def reached() -> Status | None:
            status = (found := store.read(key)) and decode(Status, found.data)
            return status if status and status.stage is stage else None

        return eventually(reached, f"the agent to report that it is {stage.value}")


class CloudContract:
    """A cloud must pass these tests. Subclass this class, and define a fixture named `emulator`."""

    image: str | None = None
    """The tests' jobs run in this container image. Leave it None if the cloud needs none."""

    @pytest.fixture
    def driver(self, emulator: Emulator) -> Driver:
        return Driver(emulator, self.image)

    def test_the_placement_survives_being_stored_as_json(self, emulator: Emulator) -> None:
        stored = json.loads(json.dumps(emulator.placement().to_dict()))
        assert placement_from_dict(stored).to_dict() == stored

    def test_every_region_is_quoted_and_is_named_for_the_placements_kind(
        self, driver: Driver, emulator: Emulator
    ) -> None:
        quotes = asyncio.run(driver.cloud.quotes(driver.job))
        assert {quote.zone.region for quote in quotes} == set(driver.cloud.regions)
        assert {region.cloud for region in driver.cloud.regions} == {emulator.placement().kind}
        assert all(quote.usd_per_hour > 0 or quote.capacity for quote in quotes)

    def test_a_repeated_token_starts_no_second_machine_and_any_process_can_end_it(
        self, driver: Driver, emulator: Emulator
    ) -> None:
        request = driver.launch(driver.launch(driver.request("sleep 100")))
        driver.until_alive_are(request.token)
        assert list(emulator.alive) == [request.token]
        assert asyncio.run(driver.cloud.machines(JobTag("another-job", 0), driver.region)) == []

        driver.reconnect()
        driver.until_alive_are(request.token)
        for _ in range(2):
            driver.terminate(request.token)
        driver.until_alive_are()
        assert not emulator.alive

    def test_ending_a_launch_that_never_was_is_no_error(self, driver: Driver) -> None:
        driver.terminate(uuid.uuid4().hex)
        assert driver.alive() == []

    def test_a_probe_runs_nothing_and_can_be_ended(
        self, driver: Driver, emulator: Emulator
    ) -> None:
        if (probe := driver.request(None)).capacity or probe.mode is not Mode.SPOT:
            pytest.skip("Only spot is probed.")
        driver.terminate(driver.launch(probe).token)
        driver.until_alive_are()
        assert not emulator.alive

    def test_no_capacity_refuses_or_queues_spot_and_leaves_on_demand(
        self, driver: Driver, emulator: Emulator
    ) -> None:
        emulator.set_capacity(driver.region.name, False)
        driver.reconnect()
        request = driver.request("sleep 100")
        if request.capacity and request.capacity.queues:
            driver.launch(request)
            eventually(lambda: any(g.is_queued and g.waits_for for g in driver.alive()), "a reason")
            emulator.set_capacity(driver.region.name, True)
            driver.until_stage(request, Stage.RUNNING)
            eventually(lambda: not driver.alive()[0].is_queued, "the request to leave the queue")
        elif request.mode is Mode.SPOT:
            with pytest.raises(Refused) as refusal:
                driver.launch(request)
            assert refusal.value.cause is Cause.NO_CAPACITY
            assert not emulator.alive
        if (request := driver.request("sleep 100", Mode.ON_DEMAND)).mode is Mode.ON_DEMAND:
            driver.until_alive_are(driver.launch(request).token)

    def test_a_gang_boots_runs_and_ends_itself(self, driver: Driver) -> None:
        command = 'echo "$SKYNOMAD_NUM_NODES" > "$SKYNOMAD_OUTPUT_DIR/$SKYNOMAD_NODE_RANK"'
        request = driver.launch(driver.request(command, num_nodes=2))
        driver.until_stage(request, Stage.SUCCEEDED)
        driver.until_alive_are()
        assert request.boot
        store, results = driver.cloud.store(driver.region), request.boot.mailbox.results
        assert [store.get(f"{results}{rank}") for rank in (0, 1)] == [b"2\n", b"2\n"]

    def test_a_preemption_reaches_the_agent_and_then_the_listing(
        self, driver: Driver, emulator: Emulator
    ) -> None:
        if (request := driver.request("sleep 100")).mode is not Mode.SPOT:
            pytest.skip("Only spot is preempted.")
        driver.until_stage(driver.launch(request), Stage.RUNNING)
        emulator.preempt(notice_seconds=8)
        assert driver.until_stage(request, Stage.STOPPED).notice
        driver.until_alive_are()

    def test_what_costs_money_is_listed_with_its_job_and_its_age(self, driver: Driver) -> None:
        cloud, request, began_at = driver.cloud, driver.request("sleep 100"), time.time()
        driver.launch(request)
        [found] = cloud.tagged(driver.region)
        assert (found.job, found.token, found.is_stopped) == (driver.job.key, request.token, False)
        assert began_at - 1 <= found.launched_at <= time.time()
        assert not any(map(cloud.tagged, cloud.regions[1:]))
        driver.terminate(request.token)
        assert list(cloud.tagged(driver.region)) == []

    def test_looking_for_a_bucket_creates_none(self, driver: Driver) -> None:
        for _ in range(2):
            assert driver.cloud.existing_store(driver.region) is None
        driver.cloud.store(driver.region).put("key", b"data")
        store = driver.cloud.existing_store(driver.region)
        assert store
        assert store.get("key") == b"data"

    def test_each_region_has_a_bucket_of_its_own_and_no_egress_to_itself(
        self, driver: Driver
    ) -> None:
        cloud = driver.cloud
        for region in cloud.regions:
            assert cloud.locate(cloud.store(region).url) == region
            assert cloud.egress_usd_per_gb(region, region) == 0

    def test_it_opens_its_own_urls_and_no_others(self, driver: Driver, emulator: Emulator) -> None:
        url = emulator.user_bucket("contract")
        inner, outer = driver.cloud.open(f"{url}/a/b"), driver.cloud.open(url)
        assert inner
        assert outer
        inner.put("c", b"data")
        assert outer.get("a/b/c") == b"data"
        assert driver.cloud.open("ftp://elsewhere/x") is None
