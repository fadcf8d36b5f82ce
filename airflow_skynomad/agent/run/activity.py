"""This module watches the setup or the command for signs of progress, and notes where it writes."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Hashable, Iterator, Mapping
from concurrent.futures import wait
from functools import partial

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.protocol import Boot, Orders
from airflow_skynomad.agent.run.gpu_monitor import GpuMonitor
from airflow_skynomad.agent.run.proc import HAS_PROC
from airflow_skynomad.agent.run.process import Process
from airflow_skynomad.agent.run.progress import read_fraction
from airflow_skynomad.agent.run.quiet import Quiet
from airflow_skynomad.agent.run.signs import Kind, Signs, kind_of
from airflow_skynomad.agent.run.strays import Strays
from airflow_skynomad.agent.run.usage import Usage, files_being_written, usage_of
from airflow_skynomad.checkpoints.tree import scan

_REST = 100
"""After a check we rest for this multiple of its CPU time, so checks use about 1% of a core."""
_LAST_LOOK_SECONDS = 10.0


class Activity:
    """This monitors a running command, to detect a stall and files written outside saved folders.

    Create it just before the process starts.
    """

    def __init__(self, disk: Disk, log: Log, boot: Boot, orders: Orders, gpus: GpuMonitor) -> None:
        self.quiet = Quiet(time.time())
        self.strays = Strays(disk, orders.program, boot.store_url)
        self.is_watching = False
        self._disk, self._log, self._orders = disk, log, orders
        self._interval = min(boot.heartbeat_seconds, orders.stall_seconds / 10)
        self._done = threading.Event()
        self._usage: dict[int, Usage] = {}
        self._signs = Signs()
        self._reports: tuple[int, float | None] | None = None
        """These are the bytes printed and the progress fraction, as of the last check."""
        self._digests: dict[str, dict[Kind, int]] = {}
        self._is_a_gpu_busy = partial(gpus.is_busy, 3 * max(1.0, boot.heartbeat_seconds))

    @property
    def is_stalled(self) -> bool:
        """Return whether the job has shown no sign of progress for `stall_seconds`."""
        return self.quiet.seconds >= self._orders.stall_seconds

    @contextlib.contextmanager
    def watching(self, job: Process) -> Iterator[None]:
        """Monitor the job in a background thread until the block ends."""
        self.is_watching = True
        self._watching = in_background(lambda: self._watch(job))
        try:
            yield
        finally:
            self.is_watching = False
            self._done.set()

    def look_a_last_time(self) -> None:
        """Scan once more for unsaved files, with a timeout in case the file system hangs."""

        def look() -> None:
            wait([self._watching])
            self.strays.look()

        wait([in_background(look)], _LAST_LOOK_SECONDS)

    def _watch(self, job: Process) -> None:
        tick, unjudged = min(1.0, self._interval), 0.0
        ticked_at, next_look_at = time.monotonic(), -math.inf
        while not self._done.wait(tick):
            now = time.monotonic()
            # Time does not count while we pause the job, or while the whole machine is suspended.
            if not job.is_frozen:
                unjudged += min(now - ticked_at, max(5 * tick, 1.0))
            ticked_at, cpu = now, time.thread_time()
            with contextlib.suppress(OSError):  # A folder may be unreadable, for example.
                pids = job.pids()
                self.strays.note_open_files(pids)
                if now >= next_look_at:
                    self._judge(pids, unjudged)
                    rest = _REST * (time.thread_time() - cpu)
                    unjudged, next_look_at = 0.0, now + max(self._interval, rest)

    def _judge(self, pids: list[int], seconds: float) -> None:
        before, self._usage = self._usage, usage_of(pids)
        used = [after.since(before.get(pid, Usage())) for pid, after in self._usage.items()]
        self.strays.look()
        reports = self._log.fed_bytes, self._fraction()
        changed = self._changed("elsewhere", self._other_files(pids), is_saved=False)
        if reports != self._reports:
            changed.add(Kind.WORK)
        self._reports = reports
        # The saver already scans these folders, so we do only if nothing else shows progress.
        if Kind.WORK not in changed:
            for folder in (self._disk.checkpoint, self._disk.output):
                changed |= self._changed(folder.name, scan(folder), is_saved=True)
        now, orders = time.time(), self._orders
        has_fraction = orders.program.progress is not None or reports[1] is not None
        if self._signs.show_progress(changed, used, seconds, has_fraction):
            return self.quiet.stirred(now)
        # Without /proc we cannot tell that the job is idle, so it counts as busy.
        cpu = sum(each.total.cpu_seconds for each in used) if HAS_PROC else math.inf
        cpu = math.inf if self._is_a_gpu_busy() else cpu
        return self.quiet.passed(
            now, seconds, cpu, orders.stall_seconds, orders.stall_timeout_seconds
        )

    def _changed(self, where: str, files: Mapping[str, Hashable], is_saved: bool) -> set[Kind]:
        """Return the kinds of file that have changed in one place since the last call for it."""
        digests = dict.fromkeys(Kind, 0)
        for path, state in files.items():
            digests[kind_of(path, is_saved)] += hash((path, state))
        before, self._digests[where] = self._digests.get(where, {}), digests
        return {kind for kind, digest in digests.items() if digest != before.get(kind, 0)}

    def _fraction(self) -> float | None:
        found = read_fraction(self._disk.progress_file)
        return found and found[1]

    def _other_files(self, pids: list[int]) -> dict[str, Hashable]:
        """Return the size and time of the files that the job writes outside its saved folders."""
        opened = {
            path: (found.st_size, found.st_mtime_ns)
            for path, found in files_being_written(pids).items()
            if found.st_nlink and not path.startswith(("/dev/", "/proc/", f"{self._disk.root}/"))
        }
        return {**opened, **self.strays.files, **self.strays.tracker_files}
