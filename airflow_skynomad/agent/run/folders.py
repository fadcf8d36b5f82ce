"""This module puts the job's folders at the paths in `checkpoint_dir` and `output_dir`.

The job gets real folders there, since many tools treat a link or a mount specially. The agent
reaches them through links, so it saves whatever is at those paths at the time.
"""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from airflow_skynomad.agent.disk import CHECKPOINT, OUTPUT, Disk
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.protocol import Program, Stage
from airflow_skynomad.agent.run import host_folders, saved_links
from airflow_skynomad.agent.run.container import Container
from airflow_skynomad.checkpoints.tree import Tree, read_node


class _Named(NamedTuple):
    """This is a folder whose path the user has chosen."""

    part: str
    """This is "checkpoint" or "output"."""
    label: str
    """The log calls the folder this, as in `checkpoint_dir='saves'`."""
    path: Path
    """This is the path as the job sees it."""


class Folders:
    """This sets up a job's checkpoint and output folders, at the user's paths if any are given."""

    def __init__(self, disk: Disk, log: Log, *, is_in_image: bool = False) -> None:
        self.for_the_job = {CHECKPOINT: disk.checkpoint, OUTPUT: disk.output}
        """The job's environment variables give these paths for the two folders."""
        self._disk, self._log, self._is_in_image = disk, log, is_in_image
        self._named: list[_Named] = []
        self._container: Container | None = None

    def prepare(
        self, program: Program, container: Container | None, cwd: Path | None = None
    ) -> None:
        """Check the user's paths, and give the setup temporary folders in their place.

        Call this before the setup, which may create those paths itself. `cwd` is where the command
        runs, if that is not the uploaded workdir.
        """
        disk, self._container = self._disk, container
        if container:
            disk.view = container.view()
        for part, given in ((CHECKPOINT, program.checkpoint_dir), (OUTPUT, program.output_dir)):
            if not given:
                continue
            named = _Named(part, f"{part}_dir={given!r}", self._expand(given, program, cwd))
            with self._refusing(named):
                if self._is_on_host(real := self._where(named)):
                    host_folders.check_unused(real, disk)
            if self._named and self._named[0].path == named.path:
                self.for_the_job[part] = self.for_the_job[CHECKPOINT]
            else:
                self._named.append(named)
                self.for_the_job[part] = disk.setup_folder(part)
                disk.setup_folder(part).mkdir(parents=True)

    def place(self, *, is_restored: bool) -> None:
        """Move the job's initial files to the user's paths. Call this after the setup."""
        disk, places = self._disk, {}
        disk.make_directories()
        is_one_folder = self.for_the_job[OUTPUT] == self.for_the_job[CHECKPOINT]
        for named in self._named:
            with self._refusing(named):
                places[named] = self._where(named)
        for named in sorted(self._named, key=lambda named: len(places[named].parts)):
            with self._refusing(named):
                self._place(named, is_restored)
            self.for_the_job[named.part] = named.path
        if is_one_folder:
            self.for_the_job[OUTPUT] = self.for_the_job[CHECKPOINT]
        if is_restored:
            saved_links.relocate(disk)

    def finish(self, borrowed: Tree) -> Tree:
        """Prepare the folders for delivery, and return the unchanged files of other nodes."""
        disk = self._disk
        tree = disk.scan(disk.state)
        theirs = [path for path, node in tree.items() if borrowed.get(path) == node]
        for named in self._named:
            if not (folder := disk.view.reach(disk.view.resolve(named.path))).is_dir():
                fate = "is now a file" if folder.exists() else "has been removed or renamed"
                self._log.say(f"{named.label} {fate}, so nothing is delivered from it.")
        if self._container:
            saved_links.expose(disk, tree)
        found = {path: read_node(disk.state / path) for path in theirs}
        for part, place in disk.nested.items():  # It is delivered with the folder that holds it.
            inside = [path for path in theirs if path.startswith(f"{part}/")]
            found.update({place + path.removeprefix(part): found[path] for path in inside})
        return found

    @contextlib.contextmanager
    def _refusing(self, named: _Named) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            why = f"{named.label} cannot be used: {error}"
            if self._is_in_image and error.errno in (errno.EACCES, errno.EROFS):
                # A rented machine can make the folder, so the job may still run there.
                why += ". In pod_template, mount an emptyDir on the folder above it"
                raise End(Stage.BROKEN, why, is_image_unfit=True) from None
            raise End(Stage.FAILED, why) from None

    def _expand(self, given: str, program: Program, cwd: Path | None) -> Path:
        if not given.startswith("~/"):
            return (cwd or self._disk.code) / given
        home = self._container.variables().get("HOME", "/root") if self._container else Path.home()
        return self._disk.code / program.env.get("HOME", home) / given[2:]

    def _where(self, named: _Named) -> Path:
        """Return a folder's real path. A link there is followed only if it stays in the workdir."""
        disk, view = self._disk, self._disk.view
        path = view.resolve(named.path.parent) / named.path.name
        if disk.root.is_relative_to(path):
            raise OSError("it holds the agent's own files. Choose another")
        if disk.code in path.parents and not self._holder_of(path, named):
            target = view.resolve(path)
            return target if disk.code in target.parents else path
        return path

    def _holder_of(self, path: Path, named: _Named) -> str | None:
        """Return where a path is in the job's other folder, such as `output/saves`, or None."""
        other = OUTPUT if named.part == CHECKPOINT else CHECKPOINT
        folder = self._disk.job_paths(self._disk.state / other)[""]
        return str(other / path.relative_to(folder)) if path.is_relative_to(folder) else None

    def _is_on_host(self, path: Path) -> bool:
        """Return whether the path outlives the machine, so that it may hold someone's files."""
        if self._container or path.is_relative_to(self._disk.root):
            return False
        # In a pod, only a mounted volume does. Everything else is the image's own copy.
        return not self._is_in_image or any(map(os.path.ismount, [path, *path.parents][:-1]))

    def _place(self, named: _Named, is_restored: bool) -> None:
        disk, path = self._disk, self._where(named)
        ours, early = disk.state / named.part, disk.setup_folder(named.part)
        if early.is_symlink():  # The setup may have replaced or removed it.
            early.unlink()
        early.mkdir(exist_ok=True)
        holder = self._holder_of(path, named)
        if holder != CHECKPOINT:  # If both paths are one folder, it counts as the checkpoint.
            if holder:
                disk.nested[named.part] = holder
            elif self._is_on_host(path):
                host_folders.claim(path, disk)
            if not is_restored:
                early.replace(ours)
            can_keep = not (is_restored and any(ours.iterdir()))
            if _move(ours, self._make(path), keep=can_keep):
                self._log.say(f"{named.label} starts with the files that were already there.")
            disk.named[named.part] = named.path
            disk.follow_named()
        host_folders.wipe(early)
        early.symlink_to(named.path)

    def _make(self, path: Path) -> Path:
        """Create a writable folder at the job's path, and return the agent's path to it."""
        view = self._disk.view
        folder = view.reach(path)
        if self._container and not view.is_shared(path):
            if not (view.root / view.shared.relative_to("/")).exists():
                raise OSError(
                    "the container's files cannot be reached through /proc. Use a path in workdir"
                )
            self._container.hand_over(path)
        if folder.is_symlink():
            folder.unlink()
        elif folder.exists() and not folder.is_dir():
            raise OSError("it is a file. Name the folder that holds the job's files")
        folder.mkdir(parents=True, exist_ok=True)
        return folder


def _move(source: Path, target: Path, *, keep: bool) -> bool:
    """Move a folder's files into another, and return whether the target kept files of its own."""
    has_files = keep and any(target.iterdir())
    for path in [] if keep else list(target.iterdir()):
        if path.is_dir() and not path.is_symlink():
            host_folders.wipe(path)
        else:
            path.unlink()
    # A server that the setup started may be working in whichever of the two holds files.
    if any(source.iterdir()):
        with contextlib.suppress(OSError):  # It is not empty, or is on another file system.
            source.rename(target)
            return False
    _merge(source, target)
    host_folders.wipe(source)
    return has_files


def _merge(source: Path, target: Path) -> None:
    """Move a folder's contents into another. Where both have a file, the target's is kept."""
    for path in list(source.iterdir()):
        there = target / path.name
        if not (there.is_symlink() or there.exists()):
            shutil.move(path, there)
        elif all(each.is_dir() and not each.is_symlink() for each in (path, there)):
            _merge(path, there)
