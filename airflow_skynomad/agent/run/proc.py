"""This module reads the state of processes from Linux's /proc."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

HAS_PROC = os.path.exists("/proc/self/stat")
_PR_SET_CHILD_SUBREAPER = 36


class Entry(NamedTuple):
    """An entry holds what /proc says about one process."""

    state: bytes
    parent: int
    group: int
    session: int
    born: int
    """The start time tells a process from a later one with the same ID."""
    handles_sigterm: bool


class OpenFiles(NamedTuple):
    """This lists the files in a folder that a job has open for writing, by relative path."""

    writing: frozenset[str] = frozenset()
    """These files are open or memory-mapped for writing."""
    mapped: frozenset[str] = frozenset()
    """These files are memory-mapped, so they can change without a new modification time."""
    are_still: bool = True
    """This is true if no write to these files is in progress."""


def adopt_orphans() -> None:
    """Make this process the parent of any daemon that the job starts, so that we can track it."""
    if HAS_PROC:
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def process_table() -> dict[int, Entry]:
    """Return every process on the machine by its ID, including zombies."""
    table = {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError):
            fields = _stat(f"/proc/{name}/stat")
            parent, group, session = map(int, fields[1:4])
            blocked_or_caught = int(fields[29]) | int(fields[31])  # An init blocks and waits.
            handles = bool(blocked_or_caught & (1 << (signal.SIGTERM - 1)))
            table[int(name)] = Entry(fields[0], parent, group, session, int(fields[19]), handles)
    return table


def is_stopped(pid: int) -> bool:
    """Return whether all of a process's threads have stopped. A thread finishes its write first."""
    with contextlib.suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            with contextlib.suppress(OSError, IndexError):
                if _stat(f"/proc/{pid}/task/{thread}/stat")[0] not in b"TtZX":
                    return False
    return True


def open_files(pids: Iterable[int], folder: Path) -> OpenFiles:
    """Return the files under `folder` that these processes have open or mapped for writing."""
    inside, opened, mapped = f"{folder}/", set(), set()
    for pid in pids:
        with contextlib.suppress(OSError):
            for descriptor in os.listdir(f"/proc/{pid}/fd"):
                with contextlib.suppress(OSError, IndexError):
                    path = os.readlink(f"/proc/{pid}/fd/{descriptor}")
                    if path.startswith(inside) and _is_writable(pid, descriptor):
                        opened.add(path[len(inside) :])
            maps = os.fsdecode(Path(f"/proc/{pid}/maps").read_bytes())
            for line in maps.split("\n") if inside in maps else ():
                access, _, path = line.partition(inside)
                if path and access.split()[1][1::2] == "ws":
                    mapped.add(path)
    return OpenFiles(frozenset(opened | mapped), frozenset(mapped))


def _stat(path: str) -> list[bytes]:
    with open(path, "rb", 0) as file:
        return file.read(1024).rpartition(b")")[2].split()


def _is_writable(pid: int, descriptor: str) -> bool:
    info = Path(f"/proc/{pid}/fdinfo/{descriptor}").read_text()
    return int(info.split("flags:")[1].split()[0], 8) & os.O_ACCMODE != os.O_RDONLY
