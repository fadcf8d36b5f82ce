"""The contract of `Cloud`, on every cloud. The public ones run on emulators, through their SDKs."""

import asyncio
import time
import uuid

import pytest

from airflow_skynomad.agent.protocol import Action, Boot, Mailbox, Orders, Program, Stage, Status
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.interface import Cause, JobTag, Refused, Request, State
from airflow_skynomad.connections import connect_cloud
from airflow_skynomad.policy.model import Mode


class Account:
    def __init__(self, fake, connect):
        """`connect()` makes a new `Cloud` on the emulator `fake`, as another process would."""
        self.fake, self.connect, self.cloud = fake, connect, connect()
        self.job = JobTag(f"job-{uuid.uuid4().hex[:8]}", time.time())
        self.region = self.cloud.regions[0]

    async def request(self, command=None, mode=Mode.SPOT, num_nodes=1):
        quotes = await self.cloud.quotes(self.job)
        zone = next(quote.zone for quote in quotes if quote.zone.region == self.region)
        boot = None
        if command:
            store, mailbox = self.cloud.store(self.region), Mailbox(f"{self.job.key}/", 1)
            boot = Boot(store.url, mailbox, time.time() + 120, 0.3, num_nodes=num_nodes)
            orders = Orders(Action.RUN, boot.expires_at, Program(("bash", "-c", command)))
            store.put(mailbox.orders, encode(orders))
        return Request(self.job, uuid.uuid4().hex, zone, mode, num_nodes, boot, 600)

    async def alive(self):
        groups = await self.cloud.machines(self.job, self.region)
        return [group.token for group in groups if group.state is State.ALIVE]

    async def until_alive_are(self, tokens):
        async with asyncio.timeout(90):
            while await self.alive() != tokens:  # noqa: ASYNC110
                await asyncio.sleep(0.2)

    async def until_stage(self, request, stage):
        store, key = self.cloud.store(self.region), request.boot.mailbox.status(0)
        async with asyncio.timeout(90):
            while not (found := store.read(key)) or decode(Status, found.data).stage is not stage:  # noqa: ASYNC110
                await asyncio.sleep(0.2)
        return decode(Status, found.data)


@pytest.fixture(params=["local", "aws", "gcp"])
def account(request):
    fake = request.getfixturevalue(request.param)
    return Account(fake, lambda: connect_cloud(fake.placement()))


async def test_every_region_is_quoted_in_both_modes_with_spot_the_cheaper(account):
    prices = {(q.zone, q.mode): q.usd_per_hour for q in await account.cloud.quotes(account.job)}
    zones = {zone for zone, _ in prices}
    assert {zone.region for zone in zones} == set(account.cloud.regions)
    for zone in zones:
        assert 0 < prices[zone, Mode.SPOT] < prices[zone, Mode.ON_DEMAND]


async def test_a_repeated_token_starts_no_second_machine_and_any_process_can_end_it(account):
    request = await account.request("sleep 100")
    await account.cloud.launch(request)
    await account.cloud.launch(request)
    await account.until_alive_are([request.token])
    assert list(account.fake.alive) == [request.token]
    assert await account.cloud.machines(JobTag("another-job", 0), account.region) == []

    calls.reset()
    for _ in range(2):
        await account.connect().terminate(account.region, request.token)
    await account.until_alive_are([])
    assert not account.fake.alive


async def test_ending_a_launch_that_never_was_is_no_error(account):
    await account.cloud.terminate(account.region, uuid.uuid4().hex)
    assert await account.alive() == []


async def test_no_capacity_refuses_spot_and_leaves_on_demand(account):
    account.fake.set_capacity(account.region.name, False)
    account.cloud = account.connect()
    with pytest.raises(Refused) as refusal:
        await account.cloud.launch(await account.request())
    assert refusal.value.cause is Cause.NO_CAPACITY
    assert not account.fake.alive
    request = await account.request("sleep 100", Mode.ON_DEMAND)
    await account.cloud.launch(request)
    await account.until_alive_are([request.token])


async def test_a_gang_boots_runs_and_ends_itself(account):
    command = 'echo "$SKYNOMAD_NUM_NODES" > "$SKYNOMAD_OUTPUT_DIR/$SKYNOMAD_NODE_RANK"'
    request = await account.request(command, num_nodes=2)
    await account.cloud.launch(request)
    await account.until_stage(request, Stage.SUCCEEDED)
    await account.until_alive_are([])
    store, results = account.cloud.store(account.region), request.boot.mailbox.results
    assert [store.get(f"{results}{rank}") for rank in (0, 1)] == [b"2\n", b"2\n"]


async def test_a_preemption_reaches_the_agent_and_then_the_listing(account):
    request = await account.request("sleep 100")
    await account.cloud.launch(request)
    await account.until_stage(request, Stage.RUNNING)
    await asyncio.to_thread(account.fake.preempt, notice_seconds=8)
    assert (await account.until_stage(request, Stage.STOPPED)).notice
    await account.until_alive_are([])


async def test_what_costs_money_is_listed_with_its_job_and_its_age(account):
    request, began_at = await account.request("sleep 100"), time.time()
    await account.cloud.launch(request)
    [found] = account.cloud.tagged(account.region)
    assert (found.job, found.token, found.is_stopped) == (account.job.key, request.token, False)
    assert began_at - 1 <= found.launched_at <= time.time()
    assert account.cloud.tagged(account.cloud.regions[1]) == []
    await account.cloud.terminate(account.region, request.token)
    assert account.cloud.tagged(account.region) == []


def test_looking_for_a_bucket_creates_none(account):
    for _ in range(2):
        assert account.cloud.existing_store(account.region) is None
    account.cloud.store(account.region).put("key", b"data")
    assert account.cloud.existing_store(account.region).get("key") == b"data"


def test_egress_is_free_only_within_a_region(account):
    first, second = account.cloud.regions[:2]
    assert account.cloud.egress_usd_per_gb(first, first) == 0
    assert 0.01 <= account.cloud.egress_usd_per_gb(first, second) <= 0.05


def test_it_opens_its_own_urls_and_no_others(account):
    url = account.fake.user_bucket("contract")
    account.cloud.open(f"{url}/a/b").put("c", b"data")
    assert account.cloud.open(url).get("a/b/c") == b"data"
    assert account.cloud.open("ftp://elsewhere/x") is None
    own = account.cloud.store(account.cloud.regions[1])
    assert account.cloud.locate(own.url) == account.cloud.regions[1]
