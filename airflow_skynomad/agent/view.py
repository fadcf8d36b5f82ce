"""Translates between the job's paths and the agent's, which differ if the job has a container."""

from __future__ import annotations

import errno
import os
from dataclasses import dataclass
from pathlib import Path

_MOST_LINKS = 40
"""Linux follows at most this many symlinks in one path."""


@dataclass(frozen=True)
class View:
    """A `View` is the file system as the job sees it. The default suits a job with no container."""

    root: Path = Path("/")
    """Where the agent finds the job's `/`."""
    shared: Path = Path("/")
    """The folder that has the same path for the job and for the agent."""

    def is_shared(self, path: Path) -> bool:
        return path.is_relative_to(self.shared)

    def reach(self, path: Path) -> Path:
        """Return the agent's path for a path of the job's. Only its last part may be a symlink."""
        return path if self.is_shared(path) else self.root / path.relative_to("/")

    def resolve(self, path: Path) -> Path:
        """Return the path with its symlinks resolved as the job would resolve them.

        The kernel would resolve absolute ones from the agent's `/`.
        """
        done, pending, followed = Path("/"), list(path.parts[::-1]), 0
        while pending:
            name = pending.pop()
            step = done.parent if name == ".." else done / name
            try:
                target = Path(os.readlink(self.reach(step))) if step != step.parent else None
            except OSError:
                target = None
            if target is None:
                done = step
            elif (followed := followed + 1) > _MOST_LINKS:
                raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))
            else:
                pending += target.parts[::-1]
        return done
