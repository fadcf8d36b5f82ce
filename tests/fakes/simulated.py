"""A cloud whose machines are coroutines that speak the agent's protocol over memory buckets."""

import asyncio
import hashlib
import itertools
import math
from dataclasses import dataclass, field

from airflow_skynomad.agent.protocol import Action, Orders, Program, Stage, Status
from airflow_skynomad.checkpoints.head import Checkpoint, Superseded, publish
from airflow_skynomad.checkpoints.manifest import Corrupt, File, Manifest, Piece, read_manifest
from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Missing
from airflow_skynomad.clouds.interface import Cause, MachineGroup, Quote, Refused, State, Timing
from airflow_skynomad.policy.model import Choice, Decision, Mode, Region, Zone
from airflow_skynomad.policy.rules import forced_decision
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.buckets import Buckets
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Try
from airflow_skynomad.scheduler.world import Fleet, World
from airflow_skynomad.simulation.clock import virtual_now

HOUR = 3600.0
JOB = JobId("test", "dag", "run", "task")
OUTPUT_URL = "memory://output"
INPUT_URL = "memory://input"


class CheapestSpot:
    """A policy whose every step can be worked out by hand."""

    def probes(self, situation):
        last = situation.last_probe_hours
        is_due = last is None or situation.now_hours >= last + 2
        return list(situation.history) if is_due else []

    def decide(self, situation):
        spot = [offer for offer in situation.offers if offer.mode is Mode.SPOT]
        spot.sort(key=lambda offer: offer.usd_per_hour)
        return forced_decision(situation) or Decision([Choice(o, "cheapest") for o in spot])


@dataclass
class Market:
    """A zone, named like `west-a`, and the hours in which it has spot capacity."""

    name: str
    spot: float = 1.0
    on_demand: float = 10.0
    up: tuple = ((0, math.inf),)

    @property
    def zone(self):
        return Zone(Region("sim", "account", self.name.split("-")[0]), self.name, "gpu")

    def lost_at(self, now):
        return next((end * HOUR for start, end in self.up if start <= now / HOUR < end), now)


@dataclass
class Workload:
    seconds: float = 10 * HOUR
    save_every: float = 600.0
    saves_when_asked: bool = True
    reports_fraction: bool = False
    exit_code: int = 0
    boot_seconds: float = 360.0
    checkpoint_bytes: int = 100


@dataclass
class Machine:
    request: object
    launched_at: float
    preempted_at: float = math.inf
    state: State = State.ALIVE
    ended_at: float | None = None
    restored_seconds: float | None = None
    is_hung: bool = False
    task: asyncio.Task | None = None

    def end(self, state):
        if self.state is State.ALIVE:
            self.state, self.ended_at = state, virtual_now()
            if self.task:
                self.task.cancel()


@dataclass
class SimulatedCloud:
    markets: list
    workload: Workload = field(default_factory=Workload)
    notice_seconds: float = 120.0
    policy: object = field(default_factory=CheapestSpot)
    timing: Timing = field(default_factory=Timing)

    def __post_init__(self):
        self.regions = list(dict.fromkeys(market.zone.region for market in self.markets))
        self.stores = {region: MemoryStore(f"memory://{region.name}") for region in self.regions}
        self.output = MemoryStore(OUTPUT_URL)
        self.data = MemoryStore(INPUT_URL)
        self.secrets = {}
        self.by_token = {}
        self._ids = itertools.count()

    @property
    def workers(self):
        return [machine for machine in self.by_token.values() if machine.request.boot]

    @property
    def alive(self):
        return [machine for machine in self.by_token.values() if machine.state is State.ALIVE]

    @property
    def route(self):
        return [(m.request.zone.name, m.request.mode.value) for m in self.workers]

    async def quotes(self, job):
        return [
            Quote(market.zone, mode, price)
            for market in self.markets
            for mode, price in [(Mode.SPOT, market.spot), (Mode.ON_DEMAND, market.on_demand)]
        ]

    async def launch(self, request):
        if request.token in self.by_token:
            return
        machine = Machine(request, virtual_now())
        if request.mode is Mode.SPOT:
            market = next(market for market in self.markets if market.zone == request.zone)
            machine.preempted_at = market.lost_at(virtual_now())
            if machine.preempted_at <= virtual_now() + self.notice_seconds:
                raise Refused(Cause.NO_CAPACITY, "no capacity")
            if machine.preempted_at < math.inf:
                loop = asyncio.get_running_loop()
                loop.call_at(machine.preempted_at, machine.end, State.PREEMPTED)
        self.by_token[request.token] = machine
        if request.boot:
            machine.task = asyncio.create_task(Agent(self, machine).run())

    async def machines(self, job, region):
        return [
            MachineGroup(token, machine.state, machine.ended_at)
            for token, machine in self.by_token.items()
            if (machine.request.job.key, machine.request.zone.region) == (job.key, region)
        ]

    async def terminate(self, region, token):
        if token in self.by_token:
            self.by_token[token].end(State.ENDED)

    def egress_usd_per_gb(self, source, target):
        return 0.0 if source == target else 0.02

    def store(self, region):
        return self.stores[region]

    def open(self, url):
        return {OUTPUT_URL: self.output, INPUT_URL: self.data}.get(url)

    def locate(self, url):
        return self.regions[0]

    def world(self):
        async def inline(call):
            return call()

        fleet = Fleet([self])
        buckets = Buckets(fleet, inline, self.secrets.get)
        return World(fleet, buckets, buckets, virtual_now, lambda: f"id-{next(self._ids)}", buckets)

    async def submit(self, deadline_hours=15, attempt=(1, 0), **spec):
        spec = {"work_seconds": self.workload.seconds, "output_url": OUTPUT_URL} | spec
        return await api.submit(
            self.world(),
            JOB,
            JobSpec(Program(("job",)), **spec),
            deadline=lambda start: Deadline(start + deadline_hours * HOUR, "the test"),
            attempt=Try(*attempt),
        )

    def drive(self, ticket):
        return asyncio.create_task(api.drive(self.world(), ticket, self.policy))

    async def run(self, *arguments, **spec):
        return await self.drive(await self.submit(*arguments, **spec))

    async def journal(self):
        return (await self.world().journals.load(JOB.key))[0]


class Agent:
    """The job's whole state is the seconds of work that it has done."""

    def __init__(self, cloud, machine):
        self.cloud, self.machine, self.boot = cloud, machine, machine.request.boot
        self.workload, self.mailbox = cloud.workload, self.boot.mailbox
        self.store = cloud.stores[machine.request.zone.region]
        self.started_at, self.work, self.saved, self.saves = None, 0.0, 0.0, 0

    async def run(self):
        await asyncio.sleep(self.workload.boot_seconds)
        try:
            self.report(await self.live())
        except Corrupt as error:
            self.report(Stage.CORRUPT, detail=str(error))
        except Superseded:
            pass
        self.machine.end(State.PREEMPTED if self.notice else State.ENDED)

    @property
    def notice(self):
        return virtual_now() >= self.machine.preempted_at - self.cloud.notice_seconds

    async def live(self):
        while True:
            if self.machine.is_hung:
                await asyncio.Event().wait()
            found = self.store.read(self.mailbox.orders)
            orders = decode(Orders, found.data) if found else None
            expired = virtual_now() >= (orders or self.boot).expires_at
            if self.notice or expired or (orders and orders.action is Action.STOP):
                if self.work > self.saved and self.workload.saves_when_asked:
                    self.save()
                return Stage.STOPPED
            if self.started_at is None and orders and orders.action is Action.RUN:
                self.restore(orders.restore)
            if self.work >= self.workload.seconds:
                if self.workload.exit_code:
                    return Stage.FAILED
                self.store.put(f"{self.mailbox.results}work", b"%d" % self.work)
                return Stage.SUCCEEDED
            if self.work - self.saved >= self.workload.save_every:
                self.save()
            self.report(Stage.PREPARING if self.started_at is None else Stage.RUNNING)
            step = min(self.boot.heartbeat_seconds, self.workload.seconds - self.work)
            await asyncio.sleep(step)
            self.work += 0 if self.started_at is None else step

    def restore(self, checkpoint):
        if checkpoint:
            piece = read_manifest(self.store, checkpoint.manifests[0]).files["state"].pieces[0]
            try:
                data = self.store.get(piece.blob)
            except Missing:
                raise Corrupt("a blob is missing") from None
            if hashlib.sha256(data).hexdigest() != piece.sha256:
                raise Corrupt("a checksum differs")
            self.work = self.saved = float(data)
            publish(self.store, self.mailbox.head, checkpoint)
        self.started_at, self.machine.restored_seconds = virtual_now(), self.work

    def save(self):
        self.saves += 1
        key = f"{self.mailbox.prefix}snapshots/{self.mailbox.launch}-{self.saves}"
        data = repr(self.work).encode().ljust(self.workload.checkpoint_bytes)
        piece = Piece(f"{key}/blob", 0, len(data), hashlib.sha256(data).hexdigest())
        self.store.put(piece.blob, data)
        manifest = Manifest({"state": File(len(data), 0o644, 0, (piece,))})
        self.store.put(f"{key}/manifest", manifest.encode())
        checkpoint = Checkpoint((f"{key}/manifest",), len(data), self.work, self.fraction)
        publish(self.store, self.mailbox.head, checkpoint)
        self.saved = self.work

    @property
    def fraction(self):
        return self.work / self.workload.seconds if self.workload.reports_fraction else None

    def report(self, stage, **more):
        if stage is Stage.FAILED:
            code = self.workload.exit_code
            more = {"detail": f"the command exited with code {code}", "last_lines": ("boom",)}
        status = Status(
            stage, virtual_now(), self.started_at, self.work, self.fraction, self.notice, **more
        )
        self.store.put(self.mailbox.status(0), encode(status))
