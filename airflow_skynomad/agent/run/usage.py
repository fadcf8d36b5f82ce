"""What a job's processes use: processor time and the disk."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    """Since a process began, with the children that it has waited for."""

    cpu_seconds: float = 0.0
    written_bytes: int = 0
    """To files on any disk, and not to pipes or sockets."""


def usage_of(pids: Iterable[int]) -> dict[int, Usage]:
    found = {}
    for pid in pids:
        with contextlib.suppress(OSError, IndexError, ValueError):
            fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
            found[pid] = Usage(sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK"))
            counts = Path(f"/proc/{pid}/io").read_text()  # Not every kernel has it.
            written = int(counts.split("\nwrite_bytes:")[1].split()[0])
            found[pid] = found[pid]._replace(written_bytes=written)
    return found


def files_being_written(pids: Iterable[int]) -> dict[str, os.stat_result]:
    """By the path that the job knows, which in a container may not be ours."""
    found = {}
    for pid in pids:
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(f"/proc/{pid}/fd")):
                with contextlib.suppress(OSError):
                    # The link's own permissions say how the file was opened.
                    if os.lstat(entry).st_mode & 0o200 and os.path.isfile(entry):
                        found[os.readlink(entry)] = os.stat(entry)
    return found
