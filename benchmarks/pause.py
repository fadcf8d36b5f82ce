"""Measure the share of its time that a job is paused for snapshots, as the job itself sees it.

Each job runs under the real agent, with a folder for a bucket. It exits 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import bisect
import contextlib
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from airflow_skynomad.agent.disk import CHECKPOINT
from airflow_skynomad.agent.protocol import Action, Boot, Mailbox, Orders, Program, Status
from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.head import Checkpoint, read_head
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.restore import restore_snapshot
from airflow_skynomad.cli.output import print_table
from benchmarks import pause_jobs

HEARTBEAT_SECONDS = 15.0
LIMIT_UNSAVED_SECONDS = 120.0
"""A save must be published within this time: 90 s to capture it, and 30 s to copy it."""
STARVED_SECONDS = 240.0
MAILBOX = Mailbox("job/", 0)
MB, GB = 10**6, 10**9


class Case(NamedTuple):
    """A case is one way of saving a checkpoint of some size, with its target."""

    kind: str
    size: int
    limit: float
    """The largest share of its time that the job may be paused."""
    delay_seconds: float = 0.0
    """A delay at the start, so that jobs which run side by side save at different times."""


CASES = {
    "renamed-2gb": Case("renamed", 2 * GB, 0.01),
    "renamed-200mb": Case("renamed", 200 * MB, 0.01, 10),
    "overwritten-2gb": Case("overwritten", 2 * GB, 0.01, 20),
    "overwritten-200mb": Case("overwritten", 200 * MB, 0.01, 10),
    "database-2gb": Case("database", 2 * GB, 0.03),
    "database-200mb": Case("database", 200 * MB, 0.03),
    "files": Case("files", 2 * MB, 0.01),
}
ROUNDS = [list(CASES)[:4], list(CASES)[4:]]


class Span(NamedTuple):
    """A span is an interval between two Unix times."""

    start: float
    end: float


class Failure(Exception):
    """This error says that a run measured nothing, or published a wrong snapshot."""


class Run:
    """A run starts one job under a real agent, and records its snapshots and pauses."""

    def __init__(self, case: Case, home: Path, seconds: float) -> None:
        self.case, self._home, self._seconds = case, home, seconds
        self._store, self._started_at = FolderStore(home / "bucket"), time.time()
        self._published: list[tuple[float, Checkpoint]] = []
        expires_at = self._started_at + seconds + 3 * STARVED_SECONDS
        arguments = (case.kind, case.size, case.delay_seconds, home)
        program = Program((sys.executable, pause_jobs.__file__, *map(str, arguments)))
        self._store.put(MAILBOX.orders, encode(Orders(Action.RUN, expires_at, program)))
        boot = Boot(self._store.url, MAILBOX, expires_at, HEARTBEAT_SECONDS)
        (home / "boot.json").write_bytes(encode(boot))
        self._agent = subprocess.Popen(
            [sys.executable, "-m", "airflow_skynomad.agent", home / "boot.json", home / "work"],
            start_new_session=True,  # Keep Ctrl-C from the agent, so that `kill` ends its job too.
        )
        self._ended_at = 0.0

    def poll(self) -> bool:
        """Note any new snapshot, and return whether the agent is still running.

        The run is ended just after a snapshot, so that it covers only whole cycles.
        """
        if self._agent.poll() is not None:
            return False
        now, times = time.time(), [at for at, _ in self._published]
        saved = self._published[-1][1].work_seconds if times else 0.0
        for checkpoint in read_head(self._store, MAILBOX.head).checkpoints[:1]:
            if checkpoint.work_seconds > saved:
                self._published.append((now, checkpoint))
                times.append(now)
        is_starved = now - max(times, default=self._started_at) > STARVED_SECONDS
        if is_starved or (times and times[-1] - times[0] >= self._seconds):
            self.kill()
        return True

    def kill(self) -> None:
        if self._agent.poll() is None:
            self._ended_at, agent = time.time(), psutil.Process(self._agent.pid)
            agent.suspend()
            for process in [*agent.children(recursive=True), agent]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            self._agent.wait()

    def report(self) -> tuple[list[str], bool]:
        """Return the run's row of the table, and whether it met its targets."""
        status = decode(Status, self._store.get(MAILBOX.status(0)))
        if not self._ended_at or not status.started_at:
            raise Failure(" ".join([f"it ended early: {status.detail}", *status.last_lines]))
        times = [at for at, _ in self._published]
        if not times or times[-1] - times[0] < self._seconds:
            warning = f": {status.warning}" if status.warning else ""
            raise Failure(f"nothing was published for {STARVED_SECONDS:.0f} s{warning}")
        saves, window = self._spans("saves"), Span(times[0], times[-1])
        starts = [save.start for save in saves]
        steps = [
            bisect.bisect(starts, status.started_at + checkpoint.work_seconds)
            for _, checkpoint in self._published
        ]
        self._verify(steps[-1])
        # The first save that a snapshot lacks waits for the next one.
        unsaved = max(
            at - saves[step].end
            for at, step in zip(times, [0, *steps], strict=False)
            if step < len(saves)
        )
        pauses = self._spans("pauses")
        paused = share(pauses, window)
        met = paused < self.case.limit and unsaved < LIMIT_UNSAVED_SECONDS
        return [
            f"{paused:.2%}",
            f"{self.case.limit:.0%}",
            f"{max((end - start for start, end in pauses), default=0.0):.3f} s",
            f"{unsaved:.0f} s",
            f"{len(times) - 1} in {window.end - window.start:.0f} s",
            f"{share(self._spans('noise'), window):.2%}",
            "ok" if met else "MISSED",
        ], met

    def _verify(self, step: int) -> None:
        """Restore the last snapshot, and raise `Failure` unless it holds the expected step."""
        with tempfile.TemporaryDirectory(dir=self._home) as scratch:
            folder = Path(scratch, "restored")
            restore_snapshot(self._store, self._published[-1][1].manifests[0], folder)
            try:
                kind = pause_jobs.KINDS[self.case.kind]
                found = kind.step_in(folder / CHECKPOINT, self.case.size)
            except (OSError, ValueError, sqlite3.Error) as error:
                raise Failure(f"its last snapshot is not whole: {error}") from None
        # A database may have been frozen in the middle of a transaction.
        if found < step - (self.case.kind == "database"):
            raise Failure(f"its last snapshot holds step {found}, and should hold {step}")

    def _spans(self, name: str) -> list[Span]:
        lines = (self._home / name).read_text().splitlines()
        return [Span(*map(float, line.split())) for line in lines]


def share(spans: Sequence[Span], window: Span) -> float:
    inside = (min(end, window.end) - max(start, window.start) for start, end in spans)
    return sum(max(0.0, seconds) for seconds in inside) / (window.end - window.start)


def measure(
    names: Sequence[str], folder: Path | None, seconds: float
) -> Iterator[tuple[list[str], bool]]:
    """Run the named cases side by side, and yield each one's row and whether it met its targets."""
    with contextlib.ExitStack() as stack:
        runs = {}
        for name in names:
            home = stack.enter_context(tempfile.TemporaryDirectory(prefix="pause-", dir=folder))
            runs[name] = Run(CASES[name], Path(home).absolute(), seconds)
            stack.callback(runs[name].kill)
        while sum(run.poll() for run in runs.values()):
            time.sleep(0.05)
        for name, run in runs.items():
            try:
                row, met = run.report()
            except Failure as failure:
                row, met = [*["-"] * 6, f"FAILED: {failure}"], False
            yield [name, *row], met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="repeatable; default: all")
    parser.add_argument("--alone", action="store_true", help="run one job at a time")
    parser.add_argument("--seconds", type=float, default=100, help="least time to measure each")
    parser.add_argument("--folder", type=Path, help="on the file system to measure; needs 25 GB")
    options = parser.parse_args()
    if not sys.platform.startswith("linux"):
        parser.error("this benchmark needs Linux")
    if not 0 < options.seconds < 86400:
        parser.error("--seconds must be more than 0 and less than a day")
    if options.folder and not options.folder.is_dir():
        parser.error(f"--folder {options.folder} is not a folder")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    rounds = [[name] for name in CASES] if options.alone else ROUNDS
    results: list[tuple[list[str], bool]] = []
    for each in rounds:
        if names := [name for name in each if name in (options.case or CASES)]:
            print(f"Running {', '.join(names)}", flush=True)
            results += measure(names, options.folder, options.seconds)
    header = ["job", "paused", "target", "longest pause", "longest unsaved", "snapshots", "noise"]
    print_table([*header, "verdict"], [row for row, _ in results], right=len(header))
    return int(not all(met for _, met in results))


if __name__ == "__main__":
    sys.exit(main())
