"""All of a job's state. This is a stored format: add fields with defaults, and rename none."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Annotated

from pydantic import Field, TypeAdapter
from pydantic_core import from_json

from airflow_skynomad.agent.protocol import Action, Mailbox, Status
from airflow_skynomad.checkpoints.checksum import load_checked, with_checksum
from airflow_skynomad.checkpoints.head import Checkpoint, FileCount, Head
from airflow_skynomad.clouds.image_release import CURRENT_RELEASE
from airflow_skynomad.clouds.interface import JobTag
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.policy.history import Span
from airflow_skynomad.policy.model import CLUSTER, Baseline, Capacity, Mode, Region, Zone
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from airflow_skynomad.scheduler.state.cluster_use import ClusterUse
from airflow_skynomad.scheduler.state.gpu_use import GpuUse
from airflow_skynomad.scheduler.state.kept_log import KeptLog, log_prefix
from airflow_skynomad.scheduler.state.ledger import Ledger, Meter
from airflow_skynomad.scheduler.state.timeline import Timeline

FORMAT = 2
"""The newest format. A journal stays at 1 unless its job uses a feature that came later."""
MAX_PAST_LAUNCHES = 200


class JournalUnreachable(Exception):
    """The journal could not be written, so nothing more may be done for now."""


class JournalDamaged(SkyNomadError):
    """The journal is missing, cut short or altered. This is no outage, so waiting is no use."""


class Phase(StrEnum):
    """A launch only moves down this list. Each phase is journalled before it is acted on."""

    REQUESTED = "requested"
    """The cloud may or may not have heard."""
    STARTING = "starting"
    """It exists, and waits for the checkpoint."""
    RUNNING = "running"
    STOPPING = "stopping"
    """The job has some time to save."""
    ENDING = "ending"
    """To be terminated and sealed."""


class Ending(StrEnum):
    PREEMPTED = "preempted"
    LEFT = "left"
    """By our own choice."""
    LOST = "lost"
    """It hung, never booted, or ended for no reason that we know."""
    EXITED = "exited"
    """The agent's last status says why."""


@dataclass(frozen=True)
class Rate:
    """So much of the job was done in so long."""

    seconds: float = 0.0
    fraction: float = 0.0


@dataclass(frozen=True)
class Pace:
    """The job's latest report of its fraction done, and the pace that its reports have shown."""

    launch: int
    work_seconds: float
    """The work that it had done when that report was noticed."""
    fraction: float
    gap_seconds: float
    """How much work may pass before the next report is overdue."""
    measured: Rate


@dataclass
class Launch:
    number: int
    token: str
    zone: Zone
    mode: Mode
    speed: float
    meter: Meter
    launched_at: float
    heard_at: float
    """When, by the driver's clock, the heartbeat last changed."""
    is_safety_net: bool = False
    phase: Phase = Phase.REQUESTED
    is_equipped: bool = False
    """The code and the secrets are in its bucket."""
    restore: Checkpoint | None = None
    ordered: Action | None = None
    expires_at: float = 0.0
    save_every_seconds: float | None = None
    """Our advice, for a job that follows it. None for no saves."""
    has_new_advice: bool = False
    status: Status | None = None
    log_segments: dict[int, int] = field(default_factory=dict)
    """By rank, how many are in the task log already."""
    was_listed: bool = False
    was_adopted: bool = False
    """It may have waited for a driver, so its cold start is no measurement."""
    ready_at: float | None = None
    ending: Ending | None = None
    trouble: str = ""
    stop_by: float = 0.0
    ended_at: float | None = None
    is_terminated: bool = False
    is_sealed: bool = False
    is_fallback: bool = False
    """It was given less than the newest checkpoint, on which the job had failed."""
    is_stalled: bool = False
    is_ended_for_stall: bool = False
    transferred_bytes: int = 0
    """What was brought to it from another region, by the slowest way that the job may need."""
    object_seconds: float = 0.0
    """What the number of the inputs' files that were brought to it was expected to take."""
    inputs_read: list[str] = field(default_factory=list)
    """The prefixes of the inputs that its nodes have read in place, with no copy."""
    console_read_at: float = 0.0
    free_until: float = 0.0
    """The cloud bills nothing for a node that it takes back by then."""
    free_nodes: int = 0
    capacity: Capacity | None = None
    is_queued: bool = False
    """It waits in the cloud's queue, with no machine yet. The job may run elsewhere meanwhile."""
    counted_speed: float | None = None
    """What its agent counts work by. `speed` may be a guess, and changes once it is measured."""
    last_report: Rate | None = None
    """Its running time at the last change of the job's fraction, and that fraction."""
    saved_at: float | None = None
    """When, by the driver's clock, the newest of the job's own saves on it was noticed."""
    last_saved_seconds: float = 0.0
    last_unsaved_seconds: float = 0.0
    """The job's saved and unsaved work when it was last seen running, before any SIGTERM."""

    @property
    def region(self) -> Region:
        return self.zone.region

    @property
    def is_on_cluster(self) -> bool:
        return self.capacity == CLUSTER

    @property
    def terms(self) -> str:
        """How the machine is paid for, in words such as "spot" or "cluster"."""
        return (self.capacity or self.mode).label

    @property
    def restored_seconds(self) -> float:
        return self.restore.work_seconds if self.restore else 0.0

    def has_saved(self, head: Head) -> bool:
        """Its head also holds what it restored, and snapshots in which only logs have changed."""
        return any(each.work_seconds > self.restored_seconds for each in head.checkpoints)


@dataclass(frozen=True)
class PastLaunch:
    zone: Zone
    mode: Mode
    launched_at: float
    ready_at: float | None
    ended_at: float
    ending: Ending
    usd: float
    capacity: Capacity | None = None


@dataclass(frozen=True)
class Move:
    """A measured cold start, and the data that was copied and restored within it."""

    size_bytes: int = 0
    seconds: float = 0.0
    object_seconds: float = 0.0
    """As in `Launch`."""


@dataclass(frozen=True)
class Outputs:
    """What the job had written to its outputs after so much work."""

    files: int
    size_bytes: int
    work_seconds: float


@dataclass
class BootFault:
    """A zone's machines that ended before the command had started."""

    count: int = 0
    rests_until: float = 0.0
    why: str = ""
    is_lasting: bool = False
    """The machine image cannot work on that type."""


@dataclass
class Saving:
    """What the job has shown of its own way of saving."""

    gaps_seconds: list[float] = field(default_factory=list)
    """The work that had gone unsaved at each of its last few saves."""
    longest_unsaved_seconds: float = 0.0
    """The most work that has gone unsaved since the last of those, on any machine."""
    on_stop: bool | None = None
    """Whether it saves on SIGTERM, in this run or else in an earlier one."""
    usual_interval_seconds: float | None = None
    """The interval that earlier runs showed."""


@dataclass(frozen=True)
class Saved:
    checkpoint: Checkpoint
    region: Region


@dataclass(frozen=True)
class Listing:
    """The files that an input stood for when it was listed. Their names are in the home bucket."""

    store_url: str
    """What their keys are relative to."""
    digest: str
    objects: int
    pages: int
    prefix: str = ""
    """Of the pages."""
    is_signable: bool = False
    """Their URLs can be signed without a request for each."""
    request_seconds: float = 0.0
    """How long their bucket took to answer a request."""


@dataclass
class Input:
    name: str
    url: str
    region: Region
    size_bytes: int
    prefix: str = ""
    """Of its copies in our buckets."""
    copied_to: list[Region] = field(default_factory=list)
    listing: Listing | None = None
    """None if an earlier release submitted the job."""


@dataclass
class Seed:
    """What `resume_from` came to: the job starts from it whenever it has no checkpoint."""

    source: str
    saved: Saved | None = None
    """A copy of another job's checkpoint."""
    files: Input | None = None
    """Or else a folder."""

    @property
    def size_bytes(self) -> int:
        if self.saved:
            return self.saved.checkpoint.size_bytes
        return self.files.size_bytes if self.files else 0


@dataclass(frozen=True)
class EarlierJob:
    """What a task had run and spent before it started afresh."""

    state: str
    started_at: float
    deadline_at: float
    finished_at: float | None
    ended_at: float
    cost_usd: float
    on_demand_usd: float | None
    preemptions: int
    migrations: int


@dataclass(frozen=True)
class Results:
    """The outputs of a command that has succeeded, until they are delivered."""

    region: Region
    launch: int
    work_seconds: float
    finished_at: float
    has_failed_lines: bool = False
    """The command exited 0, but may not have done its work."""
    has_list: bool = False


@dataclass(frozen=True)
class Verdict:
    result: Result
    message: str
    at: float


@dataclass
class Journal:
    job: JobId
    key: str
    spec: JobSpec
    started_at: float
    deadline: Deadline
    output_url: str
    attempt: Try
    claim: str
    """Of the one ticket that may drive the job."""
    format: int = 1
    generation: int = 0
    """How many times the job has started afresh."""
    launch_offset: int = 0
    """Is added to each launch's number, so that no mailbox of a lost journal's is used again."""
    is_from_backup: bool = False
    """It was damaged, and no driver has said so yet."""
    holder: str | None = None
    epoch: int = 0
    revision: int = 0
    """Makes every write differ from the last, since some stores version by content."""
    written_at: float = 0.0
    """When a driver last wrote it, by that driver's clock."""
    cleanup_until: float = 0.0
    """Until when clean-up may be deleting the job's data, so that no new try may begin."""

    launches: list[Launch] = field(default_factory=list)
    """Those that may still have a machine, oldest first."""
    past: list[PastLaunch] = field(default_factory=list)
    requests: int = 0
    """Launches and probes so far, from which tokens are made."""
    requests_settled: int = 0
    """How many of them were known to have left no machine when a try ended."""
    doubt_until: float = 0.0
    """Until when a machine from an unanswered call may still turn up. Zero once it cannot."""
    publisher: int | None = None
    """The launch whose checkpoints count."""
    saved: list[Saved] = field(default_factory=list)
    """Newest first."""
    is_falling_back: bool = False
    """The job failed on the newest, which stays first in `saved` until another try has saved."""
    has_fallen_back_in_vain: bool = False
    """That try failed too, so there is no other until the job saves or the task is cleared."""
    inputs: list[Input] = field(default_factory=list)
    seed: Seed | None = None
    regions_used: list[Region] = field(default_factory=list)
    last_zone: Zone | None = None
    image_release: str | None = None
    """The Ubuntu release of its default machine images. Earlier versions did not record it."""

    history: dict[str, tuple[Span, ...]] = field(default_factory=dict)
    """By `zone_key`."""
    last_probe_hours: float | None = None
    cold_starts_seconds: list[float] = field(default_factory=list)
    largest_move: Move = Move()
    outputs: tuple[Outputs, Outputs] | None = None
    """The first that a machine reported, and the latest."""
    save_seconds: float | None = None
    """What a save takes, once the job has answered a request for one."""
    unsaved_seconds: float = 0.0
    """How much work had gone unsaved when the job last saved by itself."""
    saving: Saving = field(default_factory=Saving)
    usual_work_seconds: float = 0.0
    usual_cold_start_seconds: float | None = None
    usual_checkpoint_gb: float | None = None
    usual_longest_seconds: float | None = None
    """These four are from the task's earlier runs."""
    usual_speeds: dict[str, float] = field(default_factory=dict)
    """By the label of a machine's GPUs, as earlier runs measured them."""
    rates: dict[str, Rate] = field(default_factory=dict)
    """By the same, what the job has reported in this run."""
    uncounted_seconds: dict[str, float] = field(default_factory=dict)
    """By the same, the running time that is in its checkpoint, at a speed that was not known."""
    pace: Pace | None = None
    proven_work_seconds: float = 0.0
    """What the job has been seen to need, on machines that it may since have lost."""
    spare_seconds: float | None = None
    """The most of its window that may be kept for an overrun and for sold-out on-demand."""
    shared_seconds: float = 0.0
    """How much more is kept for an overrun while it waits or changes machine."""
    first_save_by_seconds: float = 0.0
    """Unsaved work may borrow that time, unless the job has done this much and never saved."""
    written_off_usd: float = 0.0
    """The part of the bill that is no loss from trying spot, such as a try that crashed."""
    granted_usd: float | None = None
    """What a shard may spend of its batch's `max_cost_usd`, so far."""
    sold_out_at: dict[str, float] = field(default_factory=dict)
    """By `zone_key`, when a zone last refused on-demand, unless it has sold some since."""
    ledger: Ledger = field(default_factory=Ledger)
    cluster_use: ClusterUse = field(default_factory=ClusterUse)
    """This covers only the launches that have ended."""
    on_demand_usd_per_work_hour: float | None = None
    preemptions: int = 0
    migrations: int = 0
    evictions: int = 0
    """How many running machines the safety net has taken away."""
    baseline: Baseline | None = None
    losses_in_a_row: int = 0
    failed_boots: int = 0
    """In a row. These are not among the losses."""
    boot_faults: dict[str, BootFault] = field(default_factory=dict)
    """By `zone_key`, oldest first."""
    gpu_faults: list[str] = field(default_factory=list)
    """Of this try, each as the name of the `Capacity` that it was on, if any."""
    gpu_use: GpuUse | None = None
    stalls_in_a_row: int = 0
    stalled_seconds: float = 0.0
    """On this try's machines that have ended."""
    warned_late: bool = False

    timeline: Annotated[Timeline, Field(alias="chronicle")] = field(default_factory=Timeline)
    log: KeptLog = field(default_factory=KeptLog)

    results: Results | None = None
    times_results_lost: int = 0
    """In this try."""
    verdict: Verdict | None = None
    exit_code: int | None = None
    """Of the setup or the command, if that is why this try has failed."""
    earlier_jobs: list[EarlierJob] = field(default_factory=list)
    """Oldest first."""
    is_done: bool = False
    """The verdict has been carried out: no machine is left, and any results are delivered."""

    @property
    def tag(self) -> JobTag:
        spec, inputs = self.spec, sum([each.size_bytes for each in self.inputs])
        saved = self.saved[0].checkpoint.size_bytes if self.saved else 0
        expected = int(1e9 * max(spec.checkpoint_gb, self.usual_checkpoint_gb or 0.0))
        has_image = spec.program.image is not None
        folders = filter(None, (spec.program.checkpoint_dir, spec.program.output_dir))
        is_outside = not has_image and any(path.startswith(("/", "~/")) for path in folders)
        sizes = inputs, max(saved, expected)
        release, image = self.image_release or CURRENT_RELEASE, spec.program.image
        return JobTag(
            self.key, self.started_at, spec.num_nodes, *sizes, has_image, is_outside, release, image
        )

    @property
    def prefix(self) -> str:
        return data_prefix(self.key, self.generation)

    @property
    def url(self) -> str | None:
        """The job's address, by which a command or another job finds it without its placements."""
        home = self.log.url and self.log.url.removesuffix(log_prefix(self.key))
        return f"{home}jobs/{self.key}" if home else None

    @property
    def current(self) -> Launch | None:
        """The launch that has the job, or is about to."""
        for launch in self.launches:
            if launch.phase in (Phase.STARTING, Phase.RUNNING):
                return launch
        return None

    @property
    def machines(self) -> list[Launch]:
        return [launch for launch in self.launches if not launch.is_queued]

    @property
    def queued(self) -> Launch | None:
        """The request that the job has in a cloud's queue."""
        for launch in self.launches:
            if launch.is_queued and not launch.ending:
                return launch
        return None

    @property
    def resumable(self) -> list[Saved]:
        """What a new machine would start from, best first. Only the first counts as saved work."""
        if not (self.is_falling_back and self.saved):
            return self.saved
        newest = self.saved[0].checkpoint
        older = [each for each in self.saved if each.checkpoint.work_seconds < newest.work_seconds]
        if not older and newest.is_clean:
            return self.saved
        return sorted(older, key=lambda each: not each.checkpoint.is_clean)

    @property
    def keeps_checkpoint(self) -> bool:
        """Whether a success leaves the checkpoint in its bucket."""
        return self.resumes_after_success or bool(self.spec.program.keep_checkpoint and self.saved)

    @property
    def resumes_after_success(self) -> bool:
        """Whether a clear goes on from the checkpoint, since a line of the command had failed."""
        return bool(self.results and self.results.has_failed_lines and self.saved)

    @property
    def spent_usd(self) -> float:
        return self.ledger.total_usd + sum(launch.meter.usd for launch in self.launches)

    @property
    def files(self) -> FileCount | None:
        """What a shard's newest checkpoint holds."""
        return self.saved[0].checkpoint.files if self.saved else None

    def token(self, request: int) -> str:
        return hashlib.sha256(f"{self.key}/{self.claim}/{request}".encode()).hexdigest()[:32]

    def new_token(self) -> str:
        self.requests += 1
        return self.token(self.requests)

    def mailbox(self, launch: int) -> Mailbox:
        return Mailbox(self.prefix, launch)


def format_for(spec: JobSpec) -> int:
    """Return the oldest format whose readers all know what the job asks for."""
    program = spec.program
    is_new = spec.shard or spec.resume_from or program.keep_checkpoint or not program.argv
    return FORMAT if is_new else 1


def journal_key(job: str) -> str:
    return f"jobs/{job}/journal.json"


def data_prefix(job: str, generation: int) -> str:
    return f"jobs/{job}/{generation}/"


@functools.lru_cache(maxsize=4096)
def zone_key(zone: Zone) -> str:
    return "/".join([zone.region.cloud, zone.region.account, zone.name, zone.machine_type])


_CODEC = TypeAdapter(Journal)


def dump(journal: Journal) -> bytes:
    return with_checksum(_CODEC.dump_json(journal, by_alias=True))


def parse(data: bytes, url: str) -> Journal:
    try:
        stored = load_checked(data, FORMAT, from_json)
        if stored["format"] > FORMAT:
            raise SkyNomadError(
                f"The journal {url} has format {stored['format']}, and this release reads up to "
                f"{FORMAT}. Upgrade airflow-skynomad on every worker and triggerer."
            )
        return _CODEC.validate_python(stored)
    except (ValueError, KeyError, TypeError) as error:
        why = str(error).partition("\n")[0]
        raise JournalDamaged(
            f"The journal {url} is damaged ({why}). Restore an earlier version of it, or delete "
            "it to start afresh."
        ) from error
