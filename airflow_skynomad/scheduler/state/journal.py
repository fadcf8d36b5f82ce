"""The journal holds all of a job's state.

This is a stored format: add fields with defaults, and rename none.
"""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field, TypeAdapter
from pydantic_core import from_json

from airflow_skynomad.agent.protocol import Mailbox
from airflow_skynomad.checkpoints.checksum import load_checked, with_checksum
from airflow_skynomad.checkpoints.head import Checkpoint, FileCount
from airflow_skynomad.clouds.image_release import CURRENT_RELEASE
from airflow_skynomad.clouds.interface import JobTag
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.policy.history import Span
from airflow_skynomad.policy.model import Baseline, Region, Zone
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from airflow_skynomad.scheduler.state.cluster_use import ClusterUse
from airflow_skynomad.scheduler.state.gpu_use import GpuUse
from airflow_skynomad.scheduler.state.inputs import Input
from airflow_skynomad.scheduler.state.kept_log import KeptLog, log_prefix
from airflow_skynomad.scheduler.state.launch import Launch, PastLaunch, Phase, Rate
from airflow_skynomad.scheduler.state.ledger import Ledger
from airflow_skynomad.scheduler.state.timeline import Timeline

FORMAT = 2
"""This is the newest format. A journal stays at 1 unless its job uses a later feature."""
MAX_PAST_LAUNCHES = 200


class JournalUnreachable(Exception):
    """The journal could not be written, so nothing more may be done for now."""


class JournalDamaged(SkyNomadError):
    """The journal is missing, truncated or altered, so waiting and retrying will not help."""


@dataclass(frozen=True)
class Pace:
    """A pace holds the fraction done that the job last reported, and how fast that has grown."""

    launch: int
    work_seconds: float
    """This is the work that the job had done when it last reported its progress."""
    fraction: float
    gap_seconds: float
    """The job's next progress report is overdue after this much more work."""
    measured: Rate


@dataclass(frozen=True)
class Move:
    """A move is a measured cold start, with the size of the data that was copied during it."""

    size_bytes: int = 0
    seconds: float = 0.0
    object_seconds: float = 0.0
    """This is the expected time that the number of input files added to the cold start."""


@dataclass(frozen=True)
class Outputs:
    """This records the number and size of a job's output files after some amount of work."""

    files: int
    size_bytes: int
    work_seconds: float


@dataclass
class BootFault:
    """A boot fault records a zone's machines that ended before the command had started."""

    count: int = 0
    rests_until: float = 0.0
    why: str = ""
    is_lasting: bool = False
    """This is true if the machine image cannot work on that machine type."""


@dataclass
class Saving:
    """This records what has been observed of how the job saves checkpoints by itself."""

    gaps_seconds: list[float] = field(default_factory=list)
    """These are the seconds of unsaved work that had built up before each of the last few saves."""
    longest_unsaved_seconds: float = 0.0
    """This is the most work that has gone unsaved since the last save, on any machine."""
    on_stop: bool | None = None
    """This says whether the job saves on SIGTERM. It is None until some run has shown that."""
    usual_interval_seconds: float | None = None
    """This is the interval between saves that earlier runs showed, or None if they showed none."""


@dataclass(frozen=True)
class Saved:
    """This pairs a checkpoint with the region whose bucket holds it."""

    checkpoint: Checkpoint
    region: Region


@dataclass
class Seed:
    """A seed is the data named by `resume_from`. A job without a checkpoint starts from it."""

    source: str
    saved: Saved | None = None
    """This is a copy of another job's checkpoint, if `resume_from` names a job."""
    files: Input | None = None
    """These are the folder's files, if `resume_from` names a folder."""

    @property
    def size_bytes(self) -> int:
        if self.saved:
            return self.saved.checkpoint.size_bytes
        return self.files.size_bytes if self.files else 0


@dataclass(frozen=True)
class EarlierJob:
    """This records the times and costs of a job that its task replaced by starting afresh."""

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
    """This records where a successful command's outputs wait for delivery, and when it ended."""

    region: Region
    launch: int
    work_seconds: float
    finished_at: float
    has_failed_lines: bool = False
    """The command exited 0, but one of its lines failed, so its work may be incomplete."""
    has_list: bool = False


@dataclass(frozen=True)
class Verdict:
    """A verdict is the decision on how a job ends. It is recorded before it is carried out."""

    result: Result
    message: str
    at: float


@dataclass
class Journal:
    """The journal is the stored record of one job, from which any driver can carry it on.

    The stored order of the fields is fixed, so a group's comment names only its main writers.
    """

    # The job, as `api.submit` records it
    job: JobId
    key: str
    spec: JobSpec
    started_at: float
    deadline: Deadline
    output_url: str
    attempt: Try
    claim: str
    """This random id names the latest try. Only a trigger with the same id may drive the job."""
    format: int = 1
    generation: int = 0
    """This counts the times that the job has started afresh."""
    reopened_at: float = 0.0
    """The job was last reopened at this time, by a retry or a cleared task. Zero if never."""
    launch_offset: int = 0
    """This is added to launch numbers, so that they differ from those of any earlier job."""

    # The lease and the stored copy: `state.lease`, `storage.journals` and clean-up
    is_from_backup: bool = False
    """The journal was restored from its backup, and no driver has logged that yet."""
    holder: str | None = None
    epoch: int = 0
    revision: int = 0
    """This counter makes each write differ from the last, since some stores version by content."""
    written_at: float = 0.0
    """This is when a driver last wrote the journal, by that driver's clock."""
    cleanup_until: float = 0.0
    """Clean-up may be deleting the job's data until this time, so no new try may begin."""

    # Launches: `act.launch` and `act.stop`
    launches: list[Launch] = field(default_factory=list)
    """These launches may still have a machine. The oldest is first."""
    past: list[PastLaunch] = field(default_factory=list)
    requests: int = 0
    """This counts the launches and probes so far. Idempotency tokens are made from it."""
    requests_settled: int = 0
    """This many requests were known to have left no machine when the last try ended."""
    doubt_until: float = 0.0
    """Until this time, an unanswered call may create a machine. It is zero once none can exist."""

    # Checkpoints and data: `act.move`, `act.fallback` and `observe.checkpoints`
    publisher: int | None = None
    """This is the number of the launch whose checkpoints are accepted. None until one has run."""
    saved: list[Saved] = field(default_factory=list)
    """These are the job's checkpoints, newest first."""
    is_falling_back: bool = False
    """The job failed on its newest checkpoint, which is kept while an older one is tried."""
    has_fallen_back_in_vain: bool = False
    """An older checkpoint failed too. No other is tried until the job saves or is cleared."""
    inputs: list[Input] = field(default_factory=list)
    seed: Seed | None = None
    regions_used: list[Region] = field(default_factory=list)
    last_zone: Zone | None = None
    image_release: str | None = None
    """This is the default images' Ubuntu release, or None if an earlier version began the job."""

    # The market: `JobState.see`, `act.probe` and `sharing.market_history`
    history: dict[str, tuple[Span, ...]] = field(default_factory=dict)
    """This maps each zone and machine type to its observed spot availability."""
    last_probe_hours: float | None = None

    # Measurements of this run: `observe.machines`
    cold_starts_seconds: list[float] = field(default_factory=list)
    largest_move: Move = Move()
    outputs: tuple[Outputs, Outputs] | None = None
    """These are the first and latest counts of the job's output files. None until it has any."""
    save_seconds: float | None = None
    """This is how long a save takes. It is None until the job has saved on request."""
    unsaved_seconds: float = 0.0
    """This is how much work had gone unsaved when the job last saved by itself."""
    saving: Saving = field(default_factory=Saving)

    # Estimates from earlier runs: `sharing.earlier_runs`
    usual_work_seconds: float = 0.0
    usual_cold_start_seconds: float | None = None
    usual_checkpoint_gb: float | None = None
    usual_longest_seconds: float | None = None
    usual_speeds: dict[str, float] = field(default_factory=dict)
    """This holds the speeds that earlier runs measured, by kind of GPU, such as "L4-24GB:1"."""

    # Progress: `state.speeds`, `state.pace` and `state.progress`
    rates: dict[str, Rate] = field(default_factory=dict)
    """This holds the rates of progress that the job has reported in this run, by kind of GPU."""
    uncounted_seconds: dict[str, float] = field(default_factory=dict)
    """For each kind of GPU of unknown speed, this is the running time whose work was saved."""
    pace: Pace | None = None
    proven_work_seconds: float = 0.0
    """The job is known to need this much work, even if some was lost with a machine."""

    # The planner's margins and limits: `loop`, `new_try`, `sharing.budget` and `decide.refusals`
    spare_seconds: float | None = None
    """At most this much time is kept for an overrun or sold-out on-demand. None until planned."""
    shared_seconds: float = 0.0
    """This much more time is reserved for an overrun while the job waits or changes machine."""
    first_save_by_seconds: float = 0.0
    """Unsaved work may use up `shared_seconds`, unless the job works this long without a save."""
    written_off_usd: float = 0.0
    """This part of the bill, such as a crashed try, does not count as lost by trying spot."""
    granted_usd: float | None = None
    """A shard may spend this much of its batch's `max_cost_usd`. None if it has no allowance."""
    sold_out_at: dict[str, float] = field(default_factory=dict)
    """This maps each zone and machine type to when it last refused on-demand, until it launches."""

    # Costs and counts: `act` and `observe.prices`
    ledger: Ledger = field(default_factory=Ledger)
    cluster_use: ClusterUse = field(default_factory=ClusterUse)
    """This sums up the job's launches on a cluster that have ended."""
    on_demand_usd_per_work_hour: float | None = None
    preemptions: int = 0
    migrations: int = 0
    evictions: int = 0
    """This counts the running machines that the safety net has replaced."""
    baseline: Baseline | None = None

    # Faults and health: `act.stop` and `observe`
    losses_in_a_row: int = 0
    failed_boots: int = 0
    """This counts the machines in a row that broke before the command started."""
    boot_faults: dict[str, BootFault] = field(default_factory=dict)
    """This maps each zone and machine type to its failed boots. The oldest is first."""
    gpu_faults: list[str] = field(default_factory=list)
    """This names the reservation or queue of each GPU fault in this try, or "" if it had none."""
    gpu_use: GpuUse | None = None
    stalls_in_a_row: int = 0
    stalled_seconds: float = 0.0
    """This is how long the job was stalled on this try's machines that have ended."""
    warned_late: bool = False

    # The job's page and log: every part of the loop
    timeline: Annotated[Timeline, Field(alias="chronicle")] = field(default_factory=Timeline)
    log: KeptLog = field(default_factory=KeptLog)

    # The end: `JobState.conclude`, `act.stop`, `act.deliver` and `new_try`
    results: Results | None = None
    times_results_lost: int = 0
    """This counts the times that this try's results were lost before delivery."""
    verdict: Verdict | None = None
    exit_code: int | None = None
    """This is the exit code of the setup or command that made this try fail, or else None."""
    earlier_jobs: list[EarlierJob] = field(default_factory=list)
    """These are the jobs that the task ran before it started afresh, oldest first."""
    is_done: bool = False
    """This is true once the job has ended, no machine is left, and any results are delivered."""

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
        """Return the URL by which a command or another job can find this job.

        It is None if the job has no stored log, as in a simulation or under an earlier release.
        """
        home = self.log.url and self.log.url.removesuffix(log_prefix(self.key))
        return f"{home}jobs/{self.key}" if home else None

    @property
    def current(self) -> Launch | None:
        """Return the launch that runs the job or is about to, if any."""
        for launch in self.launches:
            if launch.phase in (Phase.STARTING, Phase.RUNNING):
                return launch
        return None

    @property
    def machines(self) -> list[Launch]:
        return [launch for launch in self.launches if not launch.is_queued]

    @property
    def queued(self) -> Launch | None:
        """Return the launch that waits in a cluster's or a cloud's queue, if any."""
        for launch in self.launches:
            if launch.is_queued and not launch.ending:
                return launch
        return None

    @property
    def resumable(self) -> list[Saved]:
        """Return the checkpoints that a new machine could start from, best first."""
        if not (self.is_falling_back and self.saved):
            return self.saved
        newest = self.saved[0].checkpoint
        older = [each for each in self.saved if each.checkpoint.work_seconds < newest.work_seconds]
        if not older and newest.is_clean:
            return self.saved
        return sorted(older, key=lambda each: not each.checkpoint.is_clean)

    @property
    def keeps_checkpoint(self) -> bool:
        """Return whether the checkpoint stays in its bucket after a success."""
        return self.resumes_after_success or bool(self.spec.program.keep_checkpoint and self.saved)

    @property
    def resumes_after_success(self) -> bool:
        """Return whether clearing the succeeded task would resume it from its checkpoint.

        It does if the command exited 0 although one of its lines failed, and a checkpoint exists.
        """
        return bool(self.results and self.results.has_failed_lines and self.saved)

    @property
    def spent_usd(self) -> float:
        return self.ledger.total_usd + sum(launch.meter.usd for launch in self.launches)

    @property
    def files(self) -> FileCount | None:
        """Return which files a shard's newest checkpoint has finished. None if it has none."""
        return self.saved[0].checkpoint.files if self.saved else None

    def token(self, request: int) -> str:
        return hashlib.sha256(f"{self.key}/{self.claim}/{request}".encode()).hexdigest()[:32]

    def new_token(self) -> str:
        self.requests += 1
        return self.token(self.requests)

    def mailbox(self, launch: int) -> Mailbox:
        return Mailbox(self.prefix, launch)


def format_for(spec: JobSpec) -> int:
    """Return the oldest journal format that supports every feature that the job uses."""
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
    """Decode a stored journal, or raise `JournalDamaged`. `url` is used in the messages."""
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
