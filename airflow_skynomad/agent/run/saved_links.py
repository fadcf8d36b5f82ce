"""This module keeps the symbolic links in a checkpoint and outputs working across machines."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from airflow_skynomad.agent.disk import CHECKPOINT, OUTPUT, STORED_ROOT, Disk
from airflow_skynomad.agent.run.strays import listed
from airflow_skynomad.checkpoints.tree import Tree


def relocate(disk: Disk) -> None:
    """After a restore, point links into the previous machine's folders at this machine's."""
    for path, stored in _links(disk.scan(disk.state)):
        target = Path(stored)
        if target.is_relative_to(STORED_ROOT):
            target = _as_named(disk, disk.root / target.relative_to(STORED_ROOT))
            disk.point(disk.state / path, target)
        elif not target.is_absolute() and not _works(disk, path):
            # The link may date from when the checkpoint and output folders were siblings.
            beside = Path(os.path.normpath((disk.state / path).parent / target))
            if _exists(disk, target := _as_named(disk, beside)):
                folder = disk.view.resolve(_job_path(disk, path).parent)
                disk.point(disk.state / path, Path(os.path.relpath(target, folder)))


def about_broken(disk: Disk) -> str | None:
    """Return a line for the log that lists the restored links that are broken, or None."""
    broken = [
        f"{path} -> {os.readlink(disk.state / path)}"
        for path, _ in sorted(_links(disk.scan(disk.state)))
        if not _works(disk, path)
    ]
    if not broken:
        return None
    return (
        f"These restored links lead to nothing on this machine: {listed(broken)}. Only what is in "
        "the checkpoint and output directories is saved, so write there what they should lead to."
    )


def expose(disk: Disk, tree: Tree) -> None:
    """Rewrite the links that a job made in a container, so that they also work outside it."""
    targets = {}
    for path, _ in _links(tree):
        with contextlib.suppress(OSError):
            targets[disk.state / path] = disk.view.reach(disk.view.resolve(_job_path(disk, path)))
    for link, target in targets.items():
        with contextlib.suppress(OSError):
            if link.samefile(target):
                continue
        disk.point(link, target)


def _links(tree: Tree) -> Iterator[tuple[str, str]]:
    return ((path, node.target) for path, node in tree.items() if node.target)


def _as_named(disk: Disk, path: Path) -> Path:
    """Translate the agent's path for a checkpoint or output file into the job's path for it."""
    for part in (CHECKPOINT, OUTPUT):
        for alias in (disk.state / part, disk.setup_folder(part)):
            if path.is_relative_to(alias):
                return disk.named.get(part, disk.state / part) / path.relative_to(alias)
    return path


def _job_path(disk: Disk, path: str) -> Path:
    return _as_named(disk, disk.state / path)


def _works(disk: Disk, path: str) -> bool:
    return _exists(disk, _job_path(disk, path))


def _exists(disk: Disk, path: Path) -> bool:
    with contextlib.suppress(OSError):
        return disk.view.reach(disk.view.resolve(path)).exists()
    return False
