"""This module stores a local machine's state in a folder, and finds and kills its processes."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path

import psutil

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.run import host_folders
from airflow_skynomad.checkpoints.records import decode, encode

MARKER = "SKYNOMAD_LOCAL_MACHINE"
"""Every process of a machine has this environment variable, so that daemons can be found too."""


@dataclass(frozen=True)
class Record:
    """A `Record` holds the facts of a local launch, including when it will be preempted."""

    job: str
    region: str
    zone: str
    mode: str
    is_probe: bool
    num_nodes: int
    launched_at: float
    notice_at: float | None
    preempted_at: float | None
    pid: int | None = None
    """This is the ID of the host process, once it has started."""


@dataclass(frozen=True)
class End:
    """An `End` records when a local machine ended, and whether it was preempted."""

    at: float
    preempted: bool = False


@dataclass(frozen=True)
class Machine:
    """A `Machine` is the folder that holds one local launch's records and disks."""

    folder: Path

    @property
    def notice(self) -> Path:
        return self.folder / "notice"

    def boot(self, rank: int) -> Path:
        return self.folder / f"boot-{rank}.json"

    def disk(self, rank: int) -> Path:
        return self.folder / "disk" / str(rank)

    def record(self) -> Record | None:
        path = self.folder / "machine.json"
        return decode(Record, path.read_bytes()) if path.exists() else None

    def write_record(self, record: Record) -> None:
        self._draft(record).replace(self.folder / "machine.json")

    def end(self) -> End | None:
        path = self.folder / "ended.json"
        return decode(End, path.read_bytes()) if path.exists() else None

    def owns(self, pid: int) -> bool:
        """Return whether a process belongs to this machine."""
        try:
            return psutil.Process(pid).environ().get(MARKER) == str(self.folder)
        except psutil.Error:
            return False

    def destroy(self, end: End) -> None:
        """Kill the machine's processes, wipe its disk, and record `end` unless one is recorded."""
        while processes := self._processes():
            for process in processes:
                with contextlib.suppress(psutil.Error):
                    process.kill()
        with contextlib.suppress(FileNotFoundError):  # Another process may be wiping it.
            for disk in (self.folder / "disk").iterdir():
                host_folders.release(Disk(disk.resolve()))
        host_folders.wipe(self.folder / "disk")
        draft = self._draft(end)
        with contextlib.suppress(FileExistsError):
            os.link(draft, self.folder / "ended.json")
        draft.unlink()

    def _processes(self) -> set[psutil.Process]:
        found = set()
        for pid in filter(self.owns, psutil.pids()):
            # Children count too, since one may have been given an empty environment.
            with contextlib.suppress(psutil.Error):
                process = psutil.Process(pid)
                found |= {process, *process.children(recursive=True)}
        return {process for process in found if process.pid != os.getpid() and _runs(process)}

    def _draft(self, record: object) -> Path:
        path = self.folder / f".{os.urandom(8).hex()}"
        path.write_bytes(encode(record))
        return path


def _runs(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
