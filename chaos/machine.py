"""A simulated machine is a coroutine that speaks the agent's protocol.

It publishes checkpoints with the real agent's code. The job's whole state follows from the number
of seconds that it has worked.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from airflow_skynomad.agent.protocol import FIRST_ORDERS_SECONDS, Action, Orders, Stage, Status
from airflow_skynomad.checkpoints.chain import Chain
from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.head import Checkpoint, Superseded, read_head
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.results import ResultList, list_uploaded
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds.interface import Request, State
from airflow_skynomad.simulation.clock import virtual_now
from chaos.saves import BareSaves, FileSaves, Saves

NOTICE_SECONDS = 120.0
UPLOAD_PATIENCE_SECONDS = 600.0


@dataclass
class Workload:
    """A workload describes how a simulated job runs, saves and reports."""

    seconds: float = 36_000.0
    save_every: float = 600.0
    saves_when_asked: bool = True
    follows_requests: bool = False
    """Whether it saves at the interval that its orders ask for, instead of `save_every`."""
    reports_fraction: bool = False
    exit_code: int = 0
    has_failed_lines: bool = False
    boot_seconds: float = 360.0
    transfer_seconds: float = 0.0
    """The time that each restore, upload or delivery of results takes."""
    checkpoint_bytes: int = 100
    output_every: float | None = None
    """If set, the job saves real files through the agent's code, and adds an output this often."""
    prints: bool = False
    """Whether each node prints a line at every heartbeat, once it has its first orders."""
    fails_on: Callable[[float], bool] = lambda restored_seconds: False
    """Whether the command fails as it starts, given the work that it has restored."""
    is_clean: Callable[[float], bool] = lambda work_seconds: True
    speeds: Mapping[str, float] = field(default_factory=dict)
    """The job's real speed on each machine type. The default is 1."""


class Machine:
    """A machine is one simulated launch. It records what happened on it for the judge."""

    def __init__(self, request: Request, workload: Workload, store: Store) -> None:
        self.request, self.workload, self.store = request, workload, store
        self.launched_at, self.preempted_at = virtual_now(), math.inf
        self.state, self.queue_seconds = State.ALIVE, 0.0
        self.speed = workload.speeds.get(request.zone.machine_type, 1.0)
        self.started_at: float | None = None
        self.ended_at: float | None = None
        self.is_hung = False
        self.silent_rank: int | None = None
        """The rank of a node that has hung, if any.

        The other nodes still report, and wait for it.
        """
        self.stalled_at: float | None = None
        """When its job stopped making progress, if it has."""
        self.has_failed = False
        self.is_refused = False
        """Whether its job fails to load the restored checkpoint."""
        self.skew_seconds = 0.0
        self.restored: Checkpoint | None = None
        self.restored_seconds: float | None = None
        self.published: list[Checkpoint] = []
        self.keys: dict[Checkpoint, set[str]] = {}
        """The object keys of each checkpoint that it has published."""
        self.restore_error: str | None = None
        """How the files that it restored differ from those that were saved."""
        self.printed: list[str] = []
        """The lines that have reached its bucket, the same from each node."""
        self.on_moment: Callable[[str], None] = lambda moment: None
        """Called at each point where a fault may strike, such as "boot" or "upload"."""
        self.on_upload: Callable[[str], None] = lambda key: None
        """Called with the key of each object of a snapshot, once that is in the bucket."""
        self.has_bucket: Callable[[], bool] = lambda: True
        self.work_seconds = 0.0
        self.working_from = self.working_until = 0.0
        """The span of the current step of work, which `work_seconds` counts only when it ends."""
        self._tasks: list[asyncio.Task[None]] = []

    def power_on(self) -> None:
        self.spawn(asyncio.create_task(self._live()))

    def spawn(self, task: asyncio.Task[None]) -> None:
        self._tasks = [*(each for each in self._tasks if not each.done()), task]

    def end(self, state: State) -> None:
        if self.state is State.ALIVE:
            self.state, self.ended_at = state, virtual_now()
            for task in self._tasks:
                task.cancel()

    def stall(self) -> None:
        self.stalled_at = self.stalled_at or virtual_now()

    @property
    def joined_at(self) -> float:
        """Return when the machine joined the job. For a queued request, that is after its wait."""
        if not self.queue_seconds:
            return self.launched_at
        return self.started_at or self.launched_at + self.queue_seconds

    @property
    def exact_work_seconds(self) -> float:
        return self.work_seconds + min(virtual_now(), self.working_until) - self.working_from

    @property
    def has_notice(self) -> bool:
        return virtual_now() >= self.preempted_at - NOTICE_SECONDS

    async def spend(self, seconds: float, moment: str = "") -> None:
        if moment:
            self.on_moment(moment)
        await asyncio.sleep(seconds)
        if self.is_hung:
            await asyncio.Event().wait()

    async def _live(self) -> None:
        if self.queue_seconds:
            await asyncio.sleep(self.queue_seconds)
        if self.request.boot:
            await self.spend(self.workload.boot_seconds, "boot")
            await Agent(self).run()
        else:
            await self.spend(self.workload.boot_seconds)
        self.end(State.PREEMPTED if self.has_notice else State.ENDED)


class Agent:
    """This simulated agent follows a machine's orders, and runs, saves and reports its job."""

    def __init__(self, machine: Machine) -> None:
        assert machine.request.boot
        self._machine, self._boot = machine, machine.request.boot
        self._workload, self._store, self._mailbox = (
            machine.workload,
            machine.store,
            self._boot.mailbox,
        )
        self._chain = Chain(self._store, self._mailbox.head)
        size, every = self._workload.checkpoint_bytes, self._workload.output_every
        self._saves: Saves = (
            FileSaves(self._store, size, every) if every else BareSaves(self._store, size)
        )
        self._orders: Orders | None = None
        self._orders_version, self._lacks_orders = "", False
        self._expires_at = min(self._boot.expires_at, self._clock() + FIRST_ORDERS_SECONDS)
        self._started_at: float | None = None
        self._saved_seconds = 0.0
        self._upload: asyncio.Task[None] | None = None

    async def run(self) -> None:
        try:
            self._report(await self._work())
            self._machine.on_moment("end")
        except Corrupt as error:
            self._report(Stage.CORRUPT, str(error))
        except Superseded:
            self._report(Stage.STOPPED, "the job was taken from this machine")
        except TimeoutError:
            self._report(Stage.BROKEN, "its bucket could not be reached")
        finally:
            self._saves.close()

    def _clock(self) -> float:
        return virtual_now() + self._machine.skew_seconds

    async def _work(self) -> Stage:
        machine, workload = self._machine, self._workload
        while True:
            self._listen()
            action = self._orders.action if self._orders else None
            if machine.has_notice or self._clock() >= self._expires_at or action is Action.STOP:
                await self._save_last()
                return Stage.STOPPED
            if self._orders and action is Action.RUN and self._started_at is None:
                await self._restore(self._orders.restore)
                if machine.is_refused or workload.fails_on(machine.work_seconds):
                    return Stage.FAILED
            if machine.work_seconds >= workload.seconds and machine.silent_rank is None:
                return Stage.FAILED if workload.exit_code else await self._deliver()
            is_due = machine.work_seconds - self._saved_seconds >= self._save_every()
            if is_due and (self._upload is None or self._upload.done()):
                self._upload = asyncio.create_task(self._save_meanwhile(machine.work_seconds))
                machine.spawn(self._upload)
            self._report(Stage.PREPARING if self._started_at is None else Stage.RUNNING)
            step = self._boot.heartbeat_seconds
            is_working = self._started_at is not None and machine.stalled_at is None
            if is_working := is_working and machine.silent_rank is None:
                step = min(step, (workload.seconds - machine.work_seconds) / machine.speed)
                machine.working_from, machine.working_until = virtual_now(), virtual_now() + step
            await machine.spend(step)
            if is_working:
                machine.work_seconds += step * machine.speed
                machine.working_from = machine.working_until

    def _save_every(self) -> float:
        if self._workload.follows_requests and self._orders:
            return self._orders.save_every_seconds or math.inf
        return self._workload.save_every

    def _listen(self) -> None:
        if not self._machine.has_bucket():
            return
        head = self._store.read(self._mailbox.head)
        if (
            head
            and b'"sealed":true' in head.data
            and read_head(self._store, self._mailbox.head).sealed
        ):
            raise Superseded
        found = self._store.read(self._mailbox.orders)
        if found and found.version != self._orders_version:
            with contextlib.suppress(Damaged):
                self._orders, self._orders_version = decode(Orders, found.data), found.version
                self._expires_at = self._orders.expires_at
        self._lacks_orders = not found or found.version != self._orders_version

    async def _transfer(self, moment: str) -> None:
        """Wait for a transfer's duration, and for any bucket outage to end, as the agent does."""
        if self._workload.transfer_seconds:
            await self._machine.spend(self._workload.transfer_seconds, moment)
        give_up_at = virtual_now() + UPLOAD_PATIENCE_SECONDS
        while not self._machine.has_bucket():
            if virtual_now() > give_up_at:
                raise TimeoutError
            await self._machine.spend(10)

    async def _restore(self, checkpoint: Checkpoint | None) -> None:
        machine = self._machine
        if checkpoint:
            await self._transfer("restore")
            [key] = checkpoint.manifests
            work_seconds, machine.restore_error = self._saves.restore(key)
            machine.work_seconds = self._saved_seconds = work_seconds
            self._chain.resume(checkpoint, self._saves.latest.keys)
            machine.restored = checkpoint
        self._started_at, machine.restored_seconds = self._clock(), machine.work_seconds
        machine.started_at = virtual_now()
        machine.on_moment("start")

    async def _save_meanwhile(self, work_seconds: float) -> None:
        try:
            await self._save(work_seconds)
        except (Superseded, TimeoutError):
            return

    async def _save_last(self) -> None:
        self._report(Stage.STOPPING)
        if self._upload:
            await self._upload
        if self._machine.work_seconds > self._saved_seconds and self._workload.saves_when_asked:
            await self._save(self._machine.work_seconds)

    async def _save(self, work_seconds: float) -> None:
        if self._machine.silent_rank is not None:
            return  # A gang's checkpoint takes every node.
        prefix = f"{self._mailbox.prefix}snapshots/{self._mailbox.launch}-{work_seconds}/"
        await self._transfer("upload")
        snapshot, writes = self._saves.save(prefix, work_seconds)
        for number, (key, data) in enumerate(writes):
            if number == len(writes) // 2:  # A machine that dies now leaves half of a snapshot.
                await self._transfer("upload")
            self._store.put(key, data)
            self._machine.on_upload(key)
        checkpoint = Checkpoint(
            (snapshot.key,),
            snapshot.manifest.size_bytes,
            self._counted(work_seconds),
            self._fraction(work_seconds),
            self._workload.is_clean(work_seconds),
            snapshot.stored_bytes,
        )
        self._chain.extend(checkpoint, snapshot.keys)
        self._machine.published.append(checkpoint)
        self._machine.keys[checkpoint] = snapshot.keys
        self._saves.latest, self._saved_seconds = snapshot, work_seconds

    async def _deliver(self) -> Stage:
        for name in ("work", "more"):
            await self._transfer("delivery")
            self._store.put(self._mailbox.results + name, b"%d" % self._machine.work_seconds)
        sizes = dict.fromkeys(("work", "more"), 1)
        listed = ResultList(list_uploaded(self._store, self._mailbox.results, sizes), 1)
        self._store.put(self._mailbox.result_list(0), encode(listed))
        return Stage.SUCCEEDED

    def _counted(self, work_seconds: float) -> float:
        """Return the work that an agent would report: the time run, times the speed it was told."""
        machine = self._machine
        if not (self._workload.speeds and self._orders and self._started_at is not None):
            return work_seconds
        ran = (work_seconds - (machine.restored_seconds or 0.0)) / machine.speed
        return (machine.restored.work_seconds if machine.restored else 0) + ran * self._orders.speed

    def _fraction(self, work_seconds: float) -> float | None:
        return work_seconds / self._workload.seconds if self._workload.reports_fraction else None

    def _report(self, stage: Stage, detail: str = "") -> None:
        machine, has_failed = self._machine, stage is Stage.FAILED
        machine.has_failed = has_failed
        if self._workload.prints and self._orders and machine.has_bucket():
            number = len(machine.printed)
            machine.printed.append(line := f"{self._mailbox.root} line {number}")
            for rank in range(self._boot.num_nodes):
                self._store.put(self._mailbox.log(rank, number), f"{line}\n".encode())
        quiet = 0.0 if machine.stalled_at is None else virtual_now() - machine.stalled_at
        has_answered = self._workload.follows_requests and bool(machine.published)
        status = Status(
            stage,
            self._clock(),
            self._started_at,
            self._counted(machine.work_seconds),
            self._fraction(machine.work_seconds),
            machine.has_notice,
            len(machine.printed),
            detail=f"the command exited with code {self._workload.exit_code or 1}"
            if has_failed
            else detail,
            last_lines=("boom",) if has_failed else (),
            save_seconds=self._workload.transfer_seconds if has_answered else None,
            quiet_seconds=quiet if stage is Stage.RUNNING else None,
            idle_seconds=quiet,
            stalled_seconds=quiet,
            has_failed_lines=self._workload.has_failed_lines,
            lacks_orders=self._lacks_orders,
            has_result_list=stage is Stage.SUCCEEDED,
        )
        if machine.has_bucket():
            for rank in range(self._boot.num_nodes):
                if rank != machine.silent_rank:
                    self._store.put(self._mailbox.status(rank), encode(status))
