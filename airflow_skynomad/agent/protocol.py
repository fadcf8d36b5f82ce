"""What the driver and the agent say to each other, through the bucket in the machine's region."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from airflow_skynomad.checkpoints.head import Checkpoint

FIRST_ORDERS_SECONDS = 600.0
"""A machine that has had no orders this long after booting is known to no driver, and ends."""
BUSY_GPU_PERCENT = 5
SECRETS = "secrets.json"
OWN_MACHINE = "SKYNOMAD_OWN_MACHINE"
"""A boot script sets this variable on a machine that is ours to change."""
SEED_INPUT = "(resume_from)"
"""The input whose files a job starts from. No user's input can have this name."""
BOOT_WARNING = "SKYNOMAD_BOOT_WARNING"
"""And this one to a sentence for the task log."""


@dataclass(frozen=True)
class Mailbox:
    """The keys of one launch."""

    prefix: str
    """The job's own prefix, ending with `/`. Its snapshots are under it too."""
    launch: int

    @property
    def root(self) -> str:
        return f"{self.prefix}launches/{self.launch}/"

    @property
    def orders(self) -> str:
        return f"{self.root}orders.json"

    @property
    def head(self) -> str:
        return f"{self.root}head.json"

    @property
    def results(self) -> str:
        """Where the outputs wait, as plain objects, for the driver to deliver them."""
        return f"{self.root}results/"

    @property
    def secrets(self) -> str:
        """A JSON object of variables, there before the first orders. The driver deletes it."""
        return f"{self.root}{SECRETS}"

    @property
    def pulls(self) -> str:
        """Where the driver puts `<name>.json`, a `Pull`, and the agent answers `<name>.done`."""
        return f"{self.root}pulls/"

    @property
    def input_pages(self) -> str:
        """Where the driver puts each `InputPage`. They are deleted with the pulls."""
        return f"{self.pulls}inputs/"

    def input_progress(self, rank: int) -> str:
        """A node's `InputProgress`."""
        return f"{self.root}inputs-{rank}.json"

    @property
    def gang(self) -> str:
        """What the nodes tell each other. The driver does not read it."""
        return f"{self.root}gang/"

    @property
    def assignment(self) -> str:
        """A shard's `Assignment`, which is there before the order to run."""
        return f"{self.root}assignment.json"

    @property
    def shard_report(self) -> str:
        """A shard's final `Report`, which goes with its results."""
        return f"{self.root}report.json"

    def status(self, rank: int) -> str:
        return f"{self.root}status-{rank}.json"

    def result_list(self, rank: int) -> str:
        """A `ResultList` of what the node has put in `results`."""
        return f"{self.root}results-{rank}.json"

    def log(self, rank: int, segment: int) -> str:
        """Whole lines of UTF-8. Segments count from 0, without gaps."""
        return f"{self.root}log-{rank}/{segment}.txt"


@dataclass(frozen=True)
class Boot:
    """What a machine is told as it starts. Anything on it can read this, so it holds no secret."""

    store_url: str
    mailbox: Mailbox
    expires_at: float
    """Unix time at which the machine ends itself, until orders name another."""
    heartbeat_seconds: float
    """How often to report, send logs and look for orders."""
    rank: int | None = 0
    """None where the nodes of a gang share one boot script: each then claims a rank."""
    num_nodes: int = 1
    notice_url: str | None = None
    """Where a preemption is announced. No default: only a cloud's launch code knows."""
    power_off: tuple[str, ...] = ()
    """The command that ends the machine. No default, for the same reason."""
    gpus: int = 0
    """How many NVIDIA GPUs the machine's type has."""
    await_end_seconds: float = 0.0
    """How long to leave it to the cloud to end a machine whose preemption it has announced."""
    variables: dict[str, str] = field(default_factory=dict)
    """The placement's proxy and package index, which a container needs too."""
    is_in_image: bool = False
    """The agent itself runs in the job's container image, so it starts no container."""


@dataclass(frozen=True)
class ShardRules:
    """What the agent must know to run the command as one shard of a batch."""

    files: int
    files_left: int
    """How many of them were still to do when this job began."""
    file_seconds: float
    """What an average file is expected to take."""
    max_failed_files: int = 0
    known_bad: str = ""
    """The packed indexes of the files that an earlier job set aside."""


@dataclass(frozen=True)
class Program:
    argv: tuple[str, ...]
    """Run without a shell; a user's string arrives as `bash -c <string>`. If it is empty, the
    image's own entry point runs."""
    setup: tuple[str, ...] | None = None
    env: dict[str, str] = field(default_factory=dict)
    workdir: str | None = None
    """The key of the manifest of the shipped code."""
    image: str | None = None
    """A container to run the command in."""
    inputs: dict[str, str] = field(default_factory=dict)
    """Name to a prefix in the machine's bucket. With `RUN`, each is whole there, unless every node
    has reported that it has read all of that input's pages in place."""
    secrets: tuple[str, ...] = ()
    """The names of the variables in `Mailbox.secrets`."""
    checkpoint_dir: str | None = None
    output_dir: str | None = None
    """Where the job already saves and writes: a path in its workdir, or an absolute one."""
    progress: str | None = None
    """A regular expression that finds the fraction done in the command's output, or "tqdm"."""
    expected_seconds: float = 0.0
    """The job's whole work, as far as is known beforehand. `progress` is judged against it."""
    shard: ShardRules | None = None
    keep_checkpoint: bool = False
    """The checkpoint stays after a success, so the machine saves its last state."""


@dataclass(frozen=True)
class Source:
    key: str
    url: str
    size: int
    checksum: str = ""
    """As `Entry.checksum`. If it is given, an object that no longer has it is refused."""


@dataclass(frozen=True)
class Pull:
    """Objects that a waiting machine must bring from another cloud into its own bucket.

    The answer is empty once all are there, and otherwise says which the source does not have.
    Before the URLs expire, the driver writes it again.
    """

    objects: tuple[Source, ...]
    last: tuple[Source, ...] = ()
    """Manifests: stored only once all the objects are."""
    is_all_lacking: bool = False
    """The machine need not ask its bucket whether it has each already."""

    @property
    def sources(self) -> tuple[Source, ...]:
        return (*self.objects, *self.last)


@dataclass(frozen=True)
class InputPage:
    """Some files of an input, which every node may download while it waits for the order to run.

    Either they are read in place, straight from the user's bucket, or their copies have arrived.
    The driver keeps a few pages that are read in place ahead of the slowest node's `InputProgress`,
    and writes them again before their URLs expire. If a node fails, it copies the input instead.
    """

    prefix: str
    """The input's, as in `Program.inputs`."""
    listing: str
    """A name for the listing of the input that this is a page of. It can name a folder."""
    number: int
    pages: int
    """How many that listing has. They count from 0."""
    files: tuple[Source, ...]
    """Each key is a path in the input. One without a URL is read with the machine's identity."""
    store_url: str | None = None
    """Where to read them in place. None for copies, which are under `prefix`."""


@dataclass(frozen=True)
class InputProgress:
    """How far a node has come with the pages that it reads in place."""

    pages: dict[str, int] = field(default_factory=dict)
    """By listing, the number of the first page that is not on its disk."""
    failures: dict[str, str] = field(default_factory=dict)
    """By listing, why it has given up."""


class Action(str, Enum):
    PREPARE = "prepare"
    """Fetch the code and run the setup, while the checkpoint is on its way."""
    RUN = "run"
    STOP = "stop"
    """Ask the job to save, publish what it saved, and end."""


@dataclass(frozen=True)
class Orders:
    action: Action
    expires_at: float
    program: Program
    restore: Checkpoint | None = None
    """With `RUN`: where to resume. It is whole in this bucket."""
    speed: float = 1.0
    grace_seconds: float = 120.0
    """How long the job may take to exit after SIGTERM."""
    save_every_seconds: float | None = None
    """How long after its last answer to ask the job for a save. None for never."""
    stall_seconds: float = 1800.0
    """A job that has been quiet and idle for this long was not working in that time."""
    stall_timeout_seconds: float | None = None
    """Nor was one that has been quiet for this long, however busy."""
    seed: tuple[str, ...] = ()
    """With `RUN` and nothing to restore: the manifests of the files to start from, by rank."""
    format: int = 1


class Stage(str, Enum):
    PREPARING = "preparing"
    RUNNING = "running"
    STOPPING = "stopping"
    # The rest are final: the head and the log are complete, and the machine is ending itself.
    STOPPED = "stopped"
    """On orders, on a notice or at the hard limit. Neither success nor failure."""
    SUCCEEDED = "succeeded"
    """The command exited 0 unasked, and the results are all in the mailbox."""
    FAILED = "failed"
    """The setup or the command failed by itself. Another machine would do no better."""
    CORRUPT = "corrupt"
    """The checkpoint to restore did not match its manifest."""
    BROKEN = "broken"
    """The machine or the agent failed. Another machine may do better."""

    @property
    def is_final(self) -> bool:
        return self not in (Stage.PREPARING, Stage.RUNNING, Stage.STOPPING)


@dataclass(frozen=True)
class GpuReading:
    name: str
    percent: float
    """The share of the last moment in which it was computing."""
    used_mib: float
    peak_mib: float
    """The most that any reading on this machine has found in use."""
    total_mib: float


@dataclass(frozen=True)
class Status:
    """The heartbeat."""

    stage: Stage
    at: float
    """Unix time on the machine. The driver looks for it to change, so skew does no harm."""
    started_at: float | None = None
    """When the command started, which ends the cold start."""
    work_seconds: float = 0.0
    """As `Checkpoint.work_seconds`, saved or not."""
    fraction: float | None = None
    notice: bool = False
    """The cloud has announced a preemption."""
    log_segments: int = 0
    warning: str | None = None
    """Trouble that the user should hear of while the job goes on, such as failing uploads."""
    detail: str = ""
    """With a final stage, why: "the command exited with code 3"."""
    exit_code: int | None = None
    last_lines: tuple[str, ...] = ()
    save_seconds: float | None = None
    """How long the job took to answer the last request for a save."""
    quiet_seconds: float | None = None
    """Since the last output, file change or progress. None unless the setup or command runs."""
    idle_seconds: float = 0.0
    """The last part of that, in which it has not used a processor or a GPU either."""
    stalled_seconds: float = 0.0
    """This machine's time that was left out of `work_seconds`."""
    saved_nothing_new: bool = False
    """With a final stage: it saved only what it had restored, or only on being stopped."""
    stray_folder: str | None = None
    """Where the job seems to be saving that no snapshot holds. Relative, if in its workdir."""
    outside_folder: str | None = None
    """Where it writes outside the machine's own folder."""
    is_image_unfit: bool = False
    """With `BROKEN`: no machine of this type would do better with this machine image."""
    is_shut_down: bool = False
    """The `notice` is only that the machine is shutting down, which no cloud announced."""
    has_failed_lines: bool = False
    """With `SUCCEEDED`: an earlier line of the setup or the command had failed."""
    gpus: tuple[GpuReading, ...] = ()
    """The latest of each, while the command runs."""
    has_gpu_fault: bool = False
    """With `BROKEN`: the hardware failed under the job."""
    lacks_orders: bool = False
    """At its last look, its orders were missing or damaged."""
    has_result_list: bool = False
    """With `SUCCEEDED`: it has written `Mailbox.result_list`, as earlier releases did not."""
    reads_pages: bool = False
    """The agent answers an `InputPage`, as those of earlier releases do not."""
    output_files: int = 0
    output_bytes: int = 0
    """What its newest snapshot holds of the job's outputs."""
    format: int = 1
