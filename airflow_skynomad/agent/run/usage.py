"""This module measures the CPU time and the writes of a job's processes."""

from __future__ import annotations

import contextlib
import operator
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class Counts(NamedTuple):
    """These are the kernel's counters of CPU time and writes, for a process or a thread."""

    cpu_seconds: float = 0.0
    written_bytes: int = 0
    """This counts bytes written to disks in whole pages, so a small append often adds nothing."""
    sent_bytes: int = 0
    """This counts all bytes passed to `write`, whether for a file, a pipe or a socket."""
    waits: int = 0
    """This counts the times that the main thread has slept, and so has woken."""


class Usage(NamedTuple):
    """This holds the CPU time and the writes of one process, in total and for its main thread."""

    total: Counts = Counts()
    """This covers all the process's threads, and the children that it has waited for."""
    main: Counts = Counts()
    name: str = ""
    threads: int = 1

    def since(self, before: Usage) -> Usage:
        """Return what the process has used since an earlier reading."""
        total = Counts(*map(operator.sub, self.total, before.total))
        return self._replace(total=total, main=Counts(*map(operator.sub, self.main, before.main)))


def usage_of(pids: Iterable[int]) -> dict[int, Usage]:
    """Return what each of these processes has used since it started, skipping any that are gone."""
    found = {}
    for pid in pids:
        with contextlib.suppress(OSError, IndexError, ValueError):
            status = _table(f"/proc/{pid}/status")
            waits = int(status.get("voluntary_ctxt_switches", 0))
            total = _counts(f"/proc/{pid}", slice(11, 15), waits)
            main = _counts(f"/proc/{pid}/task/{pid}", slice(11, 13), waits)
            found[pid] = Usage(total, main, status.get("Name", ""), int(status.get("Threads", 1)))
    return found


def files_being_written(pids: Iterable[int]) -> dict[str, os.stat_result]:
    """Return the files that these processes have open for writing, by the path that they see."""
    found = {}
    for pid in pids:
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(f"/proc/{pid}/fd")):
                with contextlib.suppress(OSError):
                    # The link's own permissions say how the file was opened.
                    if os.lstat(entry).st_mode & 0o200 and os.path.isfile(entry):
                        found[os.readlink(entry)] = os.stat(entry)
    return found


def _counts(folder: str, times: slice, waits: int) -> Counts:
    fields = Path(f"{folder}/stat").read_bytes().rpartition(b")")[2].split()
    seconds = sum(map(int, fields[times])) / os.sysconf("SC_CLK_TCK")
    io = _table(f"{folder}/io")  # Not every kernel has it.
    return Counts(seconds, int(io.get("write_bytes", 0)), int(io.get("wchar", 0)), waits)


def _table(path: str) -> dict[str, str]:
    with contextlib.suppress(OSError):
        lines = Path(path).read_text(errors="replace").splitlines()
        return {name: value.strip() for name, _, value in (line.partition(":") for line in lines)}
    return {}
