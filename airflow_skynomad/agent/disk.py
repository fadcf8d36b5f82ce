"""Defines the layout of the job's files on the machine."""

from __future__ import annotations

import contextlib
import os
import uuid
from dataclasses import dataclass, field
from pathlib import Path

from airflow_skynomad.agent.view import View
from airflow_skynomad.checkpoints.tree import DIRECTORY, Node, Tree, read_node, scan

CHECKPOINT = "checkpoint"
OUTPUT = "output"
COMMITS = "commits"
"""This entry in a snapshot tells the next machine that the job uses the commit file."""
STORED_ROOT = Path("/var/lib/skynomad/disk")
"""The path that replaces `Disk.root` in a snapshot's symlinks. On a cloud the two are equal."""


@dataclass
class Disk:
    """A `Disk` gives the paths of the job's files and folders on this machine.

    If the user has set `checkpoint_dir` or `output_dir`, then `checkpoint` or `output` is a symlink
    to that "named" folder. So read `state` with the methods here, not those of `checkpoints.tree`.
    """

    root: Path
    view: View = field(default_factory=View, compare=False)
    named: dict[str, Path] = field(default_factory=dict, compare=False)
    """The job's own paths for its checkpoint and output folders, if the user has set them."""
    nested: dict[str, str] = field(default_factory=dict, compare=False)
    """If one of the user's two folders is inside the other, its path, such as `output/saves`."""

    @property
    def code(self) -> Path:
        return self.root / "code"

    @property
    def python(self) -> Path:
        """The virtual environment of a job that has no container."""
        return self.root / "python"

    @property
    def state(self) -> Path:
        """The folder that snapshots are taken of. It holds the checkpoint and the outputs."""
        return self.root / "state"

    @property
    def checkpoint(self) -> Path:
        return self.state / CHECKPOINT

    @property
    def output(self) -> Path:
        return self.state / OUTPUT

    @property
    def inputs(self) -> Path:
        return self.root / "inputs"

    @property
    def arriving(self) -> Path:
        """The folder for inputs that are still being downloaded."""
        return self.root / "arriving"

    @property
    def scratch(self) -> Path:
        """The folder for objects that are being copied from another cloud to our bucket."""
        return self.root / "scratch"

    @property
    def progress_file(self) -> Path:
        return self.root / "progress"

    @property
    def commit_file(self) -> Path:
        return self.root / "commit"

    @property
    def commit_pipe(self) -> Path:
        return self.root / "commit-pipe"

    @property
    def save_file(self) -> Path:
        return self.root / "save"

    @property
    def files_list(self) -> Path:
        """The file that lists the input files that a batch's shard has left to do."""
        return self.root / "files.txt"

    @property
    def done_file(self) -> Path:
        return self.root / "done.txt"

    @property
    def files_fraction(self) -> Path:
        return self.root / "files-fraction"

    @property
    def kept(self) -> Path:
        return self.root / "kept"

    @property
    def links(self) -> Path:
        """The file that lists our folders outside `root`, so that they can be removed later."""
        return self.root / "links.json"

    def setup_folder(self, part: str) -> Path:
        """Return the folder that the setup gets in place of `checkpoint_dir` or `output_dir`.

        It later becomes a link to the user's folder.

        It later links to that folder.
        """
        return self.root / "named" / part

    def reports_pipe(self, name: str) -> Path:
        """Return the pipe on which the shell of the setup or the command reports to the agent."""
        return self.root / f"{name}-reports"

    def make_directories(self) -> None:
        for folder in (self.checkpoint, self.output, self.inputs):
            folder.mkdir(parents=True, exist_ok=True)

    def scan(self, folder: Path, prefix: str = "", like: Tree | None = None) -> Tree:
        """Return what a snapshot would hold of `state`, or of a folder in it."""
        self.follow_named()
        skip = self.is_nested if self.nested else None
        tree = {} if self.is_nested(folder) else scan(folder, prefix, skip, like)
        for part in self.named if folder == self.state else ():
            tree[prefix + part] = DIRECTORY
            tree.update(scan(folder / part, f"{prefix}{part}/", skip, like))
        self.check_reachable()
        tree.update({path: self._as_stored(node) for path, node in tree.items() if node.target})
        return tree

    def read_node(self, path: Path) -> Node:
        """Return the type, size and time of one path, as a snapshot would record them."""
        if self.is_nested(path):
            raise FileNotFoundError(path)
        is_named = path.parent == self.state and path.name in self.named
        return DIRECTORY if is_named else self._as_stored(read_node(path))

    def is_nested(self, path: Path | str) -> bool:
        """Return whether a path is in the inner one, if the user's two folders are nested."""
        return any(f"{path}/".startswith(f"{self.root}/state/{p}/") for p in self.nested.values())

    def job_paths(self, folder: Path) -> dict[str, Path]:
        """Return the job's real paths for `state` or a folder in it, keyed by relative prefix."""
        if folder == self.state:
            return {"": folder} | {f"{part}/": self._real(part) for part in self.named}
        is_named = folder.parent == self.state and folder.name in self.named
        return {"": self._real(folder.name) if is_named else folder}

    def follow_named(self) -> None:
        """Point our symlinks at `checkpoint_dir` and `output_dir`, which may be symlinks too."""
        for part in self.named:
            self.point(self.state / part, self.view.reach(self._real(part)))

    def check_reachable(self) -> None:
        """Raise `OSError` if a folder of the user's was in a container that has ended.

        It would otherwise look empty.
        """
        is_inside = any(not self.view.is_shared(self._real(part)) for part in self.named)
        if is_inside and not self.view.root.exists():
            raise OSError("the container has ended, and the job's folder with it")

    def point(self, link: Path, target: Path) -> None:
        """Create or replace a symlink atomically."""
        with contextlib.suppress(OSError):
            if link.readlink() == target:
                return
        draft = link.with_name(f".{uuid.uuid4().hex}")
        draft.symlink_to(target)
        draft.replace(link)

    def _real(self, part: str) -> Path:
        return self.view.resolve(self.named[part])

    def _as_stored(self, node: Node) -> Node:
        if not (node.target and os.path.isabs(node.target)):
            return node
        target = node.target
        if f"{target}/".startswith(f"{self.view.root}/"):
            target = target.removeprefix(str(self.view.root)) or "/"
        if f"{target}/".startswith(f"{self.root}/"):
            target = f"{STORED_ROOT}{target.removeprefix(str(self.root))}"
        return node._replace(target=target)
