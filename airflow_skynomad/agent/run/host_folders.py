"""This module manages checkpoint and output folders that lie outside the agent's own directory.

On `Local` such a folder is on the host, which several jobs share. So a machine claims the folder
first, and removes it when it ends. A folder that it has not claimed is never removed.
"""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from airflow_skynomad.agent.disk import Disk

_PATIENCE_SECONDS = 3.0
"""Reserving a folder waits this long for the job's previous machine to give it up."""


def check_unused(path: Path, disk: Disk) -> None:
    """Raise `OSError` if the path holds files that are not a job's. Call this before the setup."""
    with _locked(_claims(), fcntl.LOCK_EX):
        if _owner(path) or not os.path.lexists(path):
            return
        if path.is_symlink() or os.path.ismount(path):
            raise OSError("it is a link or a mount point. Name a folder inside it")
        if not path.is_dir() or any(path.iterdir()):
            raise OSError(
                "it already holds files on this host, which are left as they are. Move them "
                "away, or use a path in workdir or an image"
            )
        _note(disk, path, was_folder=True)


def claim(path: Path, disk: Disk) -> None:
    """Reserve the path for this machine until `release`, or raise `OSError` if another has it."""
    # This lock lasts until the agent's process ends, and shows that its folders are in use.
    fcntl.flock(os.open(disk.root, os.O_RDONLY), fcntl.LOCK_SH)
    give_up_at = time.monotonic() + _PATIENCE_SECONDS
    while True:
        with _locked(_claims(), fcntl.LOCK_EX):
            owner = _owner(path)
            if owner and owner != disk and not _is_in_use(owner):
                _remove(path, owner)
                owner = None
            if owner in (None, disk):
                _note(disk, path, was_folder=False)
                disk.point(_claim_of(path), disk.root)
                return
        if time.monotonic() > give_up_at:
            raise OSError(
                "another job or node on this host is using it. Use a path in workdir or an image"
            )
        time.sleep(0.1)


def release(disk: Disk) -> None:
    """Remove the folders that a machine claimed. It is safe to repeat, even for a killed agent."""
    for path in map(Path, _noted(disk)):
        with contextlib.suppress(OSError), _locked(_claims(), fcntl.LOCK_EX):
            if _owner(path) == disk:
                _remove(path, disk)


def wipe(folder: Path) -> None:
    """Remove a folder, even where the job has made parts of it read-only."""
    for parent, folders, _ in os.walk(folder):
        for path in (Path(parent, name) for name in (".", *folders)):
            with contextlib.suppress(OSError):
                if not path.is_symlink():
                    path.chmod(0o700)
    shutil.rmtree(folder, ignore_errors=True)


def _remove(path: Path, owner: Disk) -> None:
    if path.is_dir() and not path.is_symlink():
        wipe(path)
    else:
        path.unlink(missing_ok=True)
    _claim_of(path).unlink(missing_ok=True)
    if _noted(owner).get(str(path)):
        path.mkdir(parents=True, exist_ok=True)


def _claims() -> Path:
    """Return the temporary folder that records which host folders this user's jobs hold."""
    folder = Path(tempfile.gettempdir(), f"skynomad-claims-{os.getuid()}")
    folder.mkdir(0o700, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise OSError(f"{folder} belongs to another user")
    return folder


def _claim_of(path: Path) -> Path:
    return _claims() / hashlib.sha256(os.fsencode(path)).hexdigest()


def _owner(path: Path) -> Disk | None:
    with contextlib.suppress(OSError):
        disk = Disk(_claim_of(path).readlink())
        # If the owner's directory is gone, the files at this path may now be the user's own.
        if str(path) in _noted(disk):
            return disk
    with contextlib.suppress(OSError):  # The agents of earlier releases put a link there.
        target = path.readlink()
        disk = Disk(target.parent.parent)
        # A user's own link might end in the same names.
        if target in (disk.checkpoint, disk.output) and (disk.links.exists() or not path.exists()):
            return disk
    return None


def _is_in_use(disk: Disk) -> bool:
    try:
        with _locked(disk.root, fcntl.LOCK_EX | fcntl.LOCK_NB):
            return False
    except FileNotFoundError:
        return False
    except OSError:
        return True


@contextlib.contextmanager
def _locked(folder: Path, how: int) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, how)
        yield
    finally:
        os.close(descriptor)


def _note(disk: Disk, path: Path, *, was_folder: bool) -> None:
    disk.links.write_text(json.dumps({str(path): was_folder, **_noted(disk)}))


def _noted(disk: Disk) -> dict[str, bool]:
    with contextlib.suppress(OSError, ValueError):
        return dict(json.loads(disk.links.read_text()))
    return {}
