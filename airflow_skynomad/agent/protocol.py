"""Defines the messages that the driver and the agent exchange through the machine's bucket."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from airflow_skynomad.checkpoints.head import Checkpoint

FIRST_ORDERS_SECONDS = 600.0
"""A machine with no orders this long after booting assumes that it has no driver, and ends."""
BUSY_GPU_PERCENT = 5
SECRETS = "secrets.json"
OWN_MACHINE = "SKYNOMAD_OWN_MACHINE"
"""A boot script sets this variable on a machine whose system the agent may change."""
SEED_INPUT = "(resume_from)"
"""The name of the input that holds the `resume_from` files. No user's input can have it."""
BOOT_WARNING = "SKYNOMAD_BOOT_WARNING"
"""A boot script sets this variable to a warning, which the agent writes to the task log."""


@dataclass(frozen=True)
class Mailbox:
    """A `Mailbox` gives the bucket keys through which the driver talks to one launch's agents."""

    prefix: str
    """The job's own prefix in the bucket, ending with `/`. Its snapshots are under it too."""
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
        """The prefix where the outputs wait, as plain objects, for the driver to deliver them."""
        return f"{self.root}results/"

    @property
    def secrets(self) -> str:
        """The key of the secret variables, in JSON.

        The driver writes it before the first orders, and deletes it later.
        """
        return f"{self.root}{SECRETS}"

    @property
    def pulls(self) -> str:
        """The prefix for requests to copy from another cloud, and for the agent's answers."""
        return f"{self.root}pulls/"

    @property
    def input_pages(self) -> str:
        """The prefix where the driver lists input files, in pages. They are deleted at the end."""
        return f"{self.pulls}inputs/"

    def input_progress(self, rank: int) -> str:
        """Return the key under which a node reports how far it has downloaded the inputs."""
        return f"{self.root}inputs-{rank}.json"

    @property
    def gang(self) -> str:
        """The prefix for messages between a gang's nodes. The driver does not read it."""
        return f"{self.root}gang/"

    @property
    def assignment(self) -> str:
        """The key of the list of files that a shard must do. It precedes the order to run."""
        return f"{self.root}assignment.json"

    @property
    def shard_report(self) -> str:
        """The key of a shard's final record of which input files are done or given up on."""
        return f"{self.root}report.json"

    def status(self, rank: int) -> str:
        return f"{self.root}status-{rank}.json"

    def result_list(self, rank: int) -> str:
        """Return the key of the list of result files that a node has uploaded."""
        return f"{self.root}results-{rank}.json"

    def log(self, rank: int, segment: int) -> str:
        """Return the key of a piece of a node's output, which holds whole lines of UTF-8.

        The pieces are numbered from 0, without gaps.
        """
        return f"{self.root}log-{rank}/{segment}.txt"


@dataclass(frozen=True)
class Boot:
    """A `Boot` holds a machine's start-up settings.

    Any process can read it, so it has no secret.
    """

    store_url: str
    mailbox: Mailbox
    expires_at: float
    """Unix time at which the machine ends itself, until orders name another."""
    heartbeat_seconds: float
    """How often to report, send logs and look for orders."""
    rank: int | None = 0
    """This node's rank. With None, the node claims the lowest free rank when it boots."""
    num_nodes: int = 1
    notice_url: str | None = None
    """The URL where a preemption is announced, or None. Only a cloud's launch code may set it."""
    power_off: tuple[str, ...] = ()
    """The command that ends the machine, or () for none. Only a cloud's launch code may set it."""
    gpus: int = 0
    """How many NVIDIA GPUs the machine's type has."""
    await_end_seconds: float = 0.0
    """How long to wait for the cloud to end a preempted machine before powering it off."""
    variables: dict[str, str] = field(default_factory=dict)
    """The variables for the placement's proxy and package index, which a container needs too."""
    is_in_image: bool = False
    """Whether the agent itself runs in the job's image, and so starts no container."""


@dataclass(frozen=True)
class ShardRules:
    """`ShardRules` tell the agent how to run the command as one shard of a batch."""

    files: int
    files_left: int
    """How many of the shard's files were still to do when this job began."""
    file_seconds: float
    """How long an average file is expected to take."""
    max_failed_files: int = 0
    known_bad: str = ""
    """The indexes of the files that an earlier job gave up on, packed into a string."""


@dataclass(frozen=True)
class Program:
    """A `Program` describes what the agent runs: the command, its setup, code and inputs."""

    argv: tuple[str, ...]
    """The command, which runs without a shell. A user's string arrives as `bash -c <string>`. If it
    is empty, the image's entry point runs."""
    setup: tuple[str, ...] | None = None
    env: dict[str, str] = field(default_factory=dict)
    workdir: str | None = None
    """The key of the uploaded `workdir`'s manifest, or None if the task has no `workdir`."""
    image: str | None = None
    """The container image to run the command in. With None, it runs in no container."""
    inputs: dict[str, str] = field(default_factory=dict)
    """Maps each input's name to its prefix in the machine's bucket. By the order to run, each input
    is complete there, unless every node has downloaded it straight from the user's bucket."""
    secrets: tuple[str, ...] = ()
    """The names of the job's secret environment variables. Their values are stored apart."""
    checkpoint_dir: str | None = None
    output_dir: str | None = None
    """The user's own checkpoint and output folders, each absolute or relative to the workdir."""
    progress: str | None = None
    """A regular expression that finds the fraction done in the command's output, or "tqdm"."""
    expected_seconds: float = 0.0
    """The job's estimated total work, which the matches of `progress` are checked against."""
    shard: ShardRules | None = None
    keep_checkpoint: bool = False
    """Whether the checkpoint is kept after a success, so that the machine saves its last state."""


@dataclass(frozen=True)
class Source:
    """A `Source` names one object to download, and the URL to fetch it from."""

    key: str
    url: str
    size: int
    checksum: str = ""
    """The expected checksum, such as `etag:...`, or "" if unknown. A mismatch is refused."""


@dataclass(frozen=True)
class Pull:
    """A `Pull` asks a waiting machine to copy objects from another cloud into its own bucket.

    The agent's answer is empty if all were copied, and otherwise says which the source lacks. The
    driver rewrites the request before its URLs expire.
    """

    objects: tuple[Source, ...]
    last: tuple[Source, ...] = ()
    """The manifests, which are stored only after all the other objects."""
    is_all_lacking: bool = False
    """Whether the bucket is known to lack all the objects, so that the machine need not check."""

    @property
    def sources(self) -> tuple[Source, ...]:
        return (*self.objects, *self.last)


@dataclass(frozen=True)
class InputPage:
    """An `InputPage` lists some of an input's files for each node to download before the job runs.

    The files are either read "in place", from the user's bucket, or from copies in the machine's.
    For reading in place, the driver stays a few pages ahead of the slowest node's `InputProgress`,
    and rewrites pages before their URLs expire. If a node fails, the driver copies the input
    instead.
    """

    prefix: str
    """The prefix of the input's copies in the machine's bucket, which identifies the input."""
    listing: str
    """The id of the list of input files that this page is from. It is valid as a folder name."""
    number: int
    pages: int
    """How many pages the list of files has. They are numbered from 0."""
    files: tuple[Source, ...]
    """The page's files, keyed by path. One with no URL is read with the machine's identity."""
    store_url: str | None = None
    """The URL to read the files from in place. None means that they are copies, under `prefix`."""


@dataclass(frozen=True)
class InputProgress:
    """An `InputProgress` reports how many input pages a node has read from the user's bucket."""

    pages: dict[str, int] = field(default_factory=dict)
    """For each list of input files, by id, the first page that the node has not downloaded."""
    failures: dict[str, str] = field(default_factory=dict)
    """For each list of input files that the node could not download, by id, the reason."""


class Action(str, Enum):
    """An `Action` is what the driver orders a machine to do."""

    PREPARE = "prepare"
    """Fetch the code and run the setup, while the checkpoint is on its way."""
    RUN = "run"
    STOP = "stop"
    """Ask the job to save, publish what it saved, and end."""


@dataclass(frozen=True)
class Orders:
    """`Orders` are the driver's current instructions to the agents of one launch."""

    action: Action
    expires_at: float
    program: Program
    restore: Checkpoint | None = None
    """With `RUN`, the checkpoint to resume from, if any. It is complete in the machine's bucket."""
    speed: float = 1.0
    grace_seconds: float = 120.0
    """How long the job may take to exit after SIGTERM."""
    save_every_seconds: float | None = None
    """How long after the job's last requested save to request another. None means never."""
    stall_seconds: float = 1800.0
    """A period this long with no output, file change or processor use does not count as work."""
    stall_timeout_seconds: float | None = None
    """The user's `stall_timeout`, or None if there is none.

    A period this long with no output or file change does not count as work, even if the job was
    busy. In a shard, it also makes the agent end the command.
    """
    seed: tuple[str, ...] = ()
    """With `RUN` and no checkpoint, the manifests of the files to start from, by rank."""
    format: int = 1


class Stage(str, Enum):
    """A `Stage` says what a machine is doing, or how its work ended."""

    PREPARING = "preparing"
    RUNNING = "running"
    STOPPING = "stopping"
    # The rest are final: the head and the log are complete, and the machine is ending itself.
    STOPPED = "stopped"
    """The machine stopped on orders, for a preemption or at its time limit. The job may go on."""
    SUCCEEDED = "succeeded"
    """The command exited 0 without being told to stop, and all results are in the mailbox."""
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
    """A `GpuReading` is one sample of a GPU's utilization and memory."""

    name: str
    percent: float
    """The GPU's utilization over its latest sampling period."""
    used_mib: float
    peak_mib: float
    """The highest memory use of any reading on this machine."""
    total_mib: float


@dataclass(frozen=True)
class Status:
    """A `Status` is the heartbeat that each node sends to the driver."""

    stage: Stage
    at: float
    """Unix time on the machine. The driver only checks that it changes, so clock skew is
    harmless."""
    started_at: float | None = None
    """When the command started, which ends the cold start. None until then."""
    work_seconds: float = 0.0
    """The seconds of work done so far on all machines, saved or not."""
    fraction: float | None = None
    notice: bool = False
    """Whether the machine has had notice of a preemption or a shutdown."""
    log_segments: int = 0
    warning: str | None = None
    """A problem to show the user while the job goes on, such as failing uploads."""
    detail: str = ""
    """The reason for a final stage, such as "the command exited with code 3"."""
    exit_code: int | None = None
    last_lines: tuple[str, ...] = ()
    save_seconds: float | None = None
    """How long the job took to answer the last request for a save. None if it never has."""
    quiet_seconds: float | None = None
    """The time since the job's last output, file change or progress. None while nothing runs."""
    idle_seconds: float = 0.0
    """For how long the job has shown no progress and has used no CPU or GPU either."""
    stalled_seconds: float = 0.0
    """The time on this machine that was left out of `work_seconds` because the job had stalled."""
    saved_nothing_new: bool = False
    """With a final stage, whether the job saved nothing new, or stalled and saved only on
    SIGTERM."""
    stray_folder: str | None = None
    """A folder that the job seems to save to and no snapshot covers. Relative, if in the
    workdir."""
    outside_folder: str | None = None
    """The folder outside the workdir that most likely holds the job's saves, or None."""
    is_image_unfit: bool = False
    """With `BROKEN`, whether this machine image would fail on every machine of this type."""
    is_shut_down: bool = False
    """Whether `notice` comes only from a shutdown, with no announcement from the cloud."""
    has_failed_lines: bool = False
    """With `SUCCEEDED`, whether an earlier line of the setup or the command had failed."""
    gpus: tuple[GpuReading, ...] = ()
    """The latest reading of each GPU, while the command runs."""
    has_gpu_fault: bool = False
    """With `BROKEN`, whether a GPU failed while the job ran."""
    lacks_orders: bool = False
    """Whether the orders were missing or damaged when the agent last read them."""
    has_result_list: bool = False
    """With `SUCCEEDED`, whether the agent uploaded a list of its results. Older agents do not."""
    reads_pages: bool = False
    """Whether the agent can download inputs from a list sent in pages. Older agents cannot."""
    output_files: int = 0
    output_bytes: int = 0
    """The number and the size of the job's output files in its newest snapshot."""
    format: int = 1
