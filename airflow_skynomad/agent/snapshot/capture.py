"""Sets the job's files aside as they are at one instant, so that it can run on during the upload.

Most files are linked or copied ahead, while the job runs. The job is frozen only to catch up with
those that have changed since.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import os
import shutil
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from airflow_skynomad.agent.run.proc import OpenFiles
from airflow_skynomad.agent.snapshot import copies
from airflow_skynomad.agent.snapshot.scans import tail
from airflow_skynomad.checkpoints.tree import Node, Tree, read_node
from airflow_skynomad.checkpoints.upload import SMALL_BYTES

TICK_SECONDS = 0.015
"""We allow for file times this coarse: a second write within one tick may not change them."""
_LONGEST_WRITE_SECONDS = 5.0
"""A write sets a file's time as it begins, and is assumed to be over within this long."""
_fake_inodes = itertools.count(-1, -1)


class _Staged(NamedTuple):
    name: str
    node: Node
    is_exact: bool
    """The link or copy equals the file for as long as its inode, size and time are unchanged."""
    is_link: bool
    end: bytes | None = None
    """The last bytes of a hard-linked log, to tell an append from an overwrite."""


class Capture:
    """Holds links to or copies of the files of one snapshot, until they are uploaded.

    Paths are relative to `root`. The files in `stored` are in the bucket already, and are skipped.
    """

    def __init__(
        self,
        root: Path,
        stored: Tree,
        may_link: Callable[[str], bool] = lambda path: True,
        is_log: Callable[[str], bool] = lambda path: False,
    ) -> None:
        self.tree: Tree = {}
        self.marks: dict[str, int] = {}
        self.is_clean = True
        self._root, self._stored = root, stored
        self._may_link, self._is_log = may_link, is_log
        self._staged: dict[str, _Staged] = {}
        self._unsure: set[str] = set()
        self._names = itertools.count()
        # Beside the state, so that files can be linked between the two.
        self._folder = tempfile.mkdtemp(prefix="staging-", dir=root.parent)

    @property
    def inexact(self) -> set[str]:
        """The files whose copies may be out of date, because they were written to meanwhile."""
        return {path for path, staged in self._staged.items() if not staged.is_exact}

    def stage(self, tree: Tree, opened: OpenFiles) -> None:
        """Link or copy the files of `tree` while the job is still running."""
        for path, node in tree.items():
            if not node.is_file or self._stored.get(path) == node:
                continue
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                if path in opened.mapped:
                    copies.flush(self._source(path))  # The next write then changes its time.
                age = time.time() - node.mtime_ns / 1e9
                calm = _LONGEST_WRITE_SECONDS if path in opened.writing else TICK_SECONDS
                staged = self._set_aside(path, node, opened)
                # A link has no bytes of its own to be out of date, and is checked after the upload.
                now = read_node(staged.name if staged.is_link else self._source(path))
                is_exact = now == node and (staged.is_link or abs(age) > calm)
                self._staged[path] = staged._replace(is_exact=is_exact)

    def catch_up(self, tree: Tree, opened: OpenFiles, give_up_at: float = math.inf) -> None:
        """Bring the copies up to date while the job is frozen.

        Raise `TimeoutError` if that is not done by `give_up_at`, on the monotonic clock.
        """
        newest = 0.0
        for path, node in tree.items():
            if not node.is_file or self._has(path, node):
                continue
            staged, newest = self._staged.get(path), max(newest, node.mtime_ns / 1e9)
            if staged and not staged.is_link and not self._can_link(path, node, opened):
                copies.update(self._source(path), staged.name, give_up_at)
            else:
                if staged:
                    os.unlink(staged.name)
                staged = self._set_aside(path, node, opened, give_up_at)
            # A process that the job did not start has not been frozen.
            is_exact = staged.is_link or read_node(self._source(path)) == node
            self._staged[path] = staged._replace(node=node, is_exact=is_exact)
            if path in opened.mapped or (path in opened.writing and not opened.are_still):
                self._unsure.add(path)
        time.sleep(min(TICK_SECONDS, max(0.0, newest + TICK_SECONDS - time.time())))

    def keep(self, tree: Tree) -> bool:
        """Make `tree` the snapshot's contents, and return whether all its files are set aside."""
        # A file that can change without its node must never pass for one that is stored.
        unsure = {p: tree[p]._replace(inode=next(_fake_inodes)) for p in self._unsure & tree.keys()}
        self.tree = tree | unsure
        return all(self._has(path, node) for path, node in tree.items() if node.is_file)

    def as_staged(self, tree: Tree) -> Tree:
        """Return the files as they were copied ahead, which need not be at one instant."""
        staged = {
            path: each.node if each.is_exact else _resized(each.node, each.name)
            for path, each in self._staged.items()
        }
        rest = {p: n for p, n in tree.items() if not n.is_file or self._stored.get(p) == n}
        return rest | staged

    def locate(self, path: str) -> Path:
        """Return where the link to or copy of a file is."""
        return Path(self._staged[path].name)

    def overwritten(self) -> list[str]:
        """Return the files that were only linked, and that the job has since changed in place."""
        return [
            path
            for path, staged in self._staged.items()
            if staged.is_link
            and path in self.tree
            and read_node(staged.name) != staged.node
            and (staged.end is None or tail(staged.name, staged.node.size) != staged.end)
        ]

    def discard(self) -> None:
        """Delete the links and copies."""
        shutil.rmtree(self._folder, ignore_errors=True)

    def _has(self, path: str, node: Node) -> bool:
        staged = self._staged.get(path)
        return self._stored.get(path) == node or bool(
            staged and staged.is_exact and staged.node == node
        )

    def _source(self, path: str) -> str:
        return f"{self._root}/{path}"

    def _can_link(self, path: str, node: Node, opened: OpenFiles) -> bool:
        is_at_rest = path not in opened.writing or self._is_log(path)
        return node.size >= SMALL_BYTES and is_at_rest and self._may_link(path)

    def _set_aside(
        self, path: str, node: Node, opened: OpenFiles, give_up_at: float = math.inf
    ) -> _Staged:
        source, name = self._source(path), f"{self._folder}/{next(self._names)}"
        if self._can_link(path, node, opened):
            with contextlib.suppress(OSError):
                os.link(source, name)  # Not every file system has hard links.
                return _Staged(name, node, False, True, self._end(path, name, node))
        copies.copy(source, name, give_up_at)
        return _Staged(name, node, False, False)

    def _end(self, path: str, name: str, node: Node) -> bytes | None:
        return tail(name, node.size) if self._is_log(path) else None


def _resized(node: Node, staged: str) -> Node:
    """Return a file's details with its copy's size, since the copy may be a longer version."""
    return node._replace(size=os.path.getsize(staged))
