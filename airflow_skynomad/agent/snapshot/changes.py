"""Finds what has changed in a large directory without scanning all of it again."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from airflow_skynomad.agent.snapshot import inotify
from airflow_skynomad.checkpoints.tree import Node, Tree, read_node, scan

FEW_FILES = 1000
"""Up to this many files, scanning again is quicker than watching with inotify."""
_CHANGES = inotify.MODIFY | inotify.ATTRIB | inotify.CREATE | inotify.DELETE
_CHANGES |= inotify.MOVED_FROM | inotify.MOVED_TO


class Changes:
    """Scans a directory once, and then follows its changes with inotify.

    If inotify is missing or overflows, each call of `look` scans the whole directory again.
    """

    def __init__(
        self,
        root: Path,
        scan: Callable[..., Tree] = scan,
        read_node: Callable[[Path], Node] = read_node,
    ) -> None:
        self._root, self._scan, self._read_node = root, scan, read_node
        self._watcher: inotify.Inotify | None = None
        self._folders: dict[int, str] = {}
        self._dirty: set[str] = set()
        self.before = scan(root)
        if len(self.before) > FEW_FILES:
            with contextlib.suppress(OSError):
                self._watch()

    def look(self, also: Iterable[str]) -> Tree:
        """Return the details of all paths that may have changed, and of those in `also`."""
        if self._watcher:
            # A folder that the root links to can be replaced with no event.
            for top in (path for path in os.listdir(self._root) if path in self.before):
                if self._folders.get(self._watcher.watch(self._root / top)) != f"{top}/":
                    self._dirty.add(top)
            for watch, mask, name in self._watcher.events():
                if mask & inotify.OVERFLOW:
                    self.close()
                    break
                if name and watch in self._folders:
                    self._dirty.add(self._folders[watch] + name)
        if not self._watcher:
            return self._scan(self._root, like=self.before)
        self._dirty.update(also)
        found: Tree = {}
        for path in self._dirty:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                node = self._read_node(self._root / path)
                if node.is_directory:
                    found.update(self._scan(self._root / path, f"{path}/"))
                if node.is_directory or node.is_file or node.target is not None:
                    found[path] = node
        return found

    def whole(self, found: Tree) -> Tree:
        """Return the directory's complete tree, given what the last call of `look` returned."""
        if not self._watcher:
            return found
        folders = tuple(f"{p}/" for p in self._dirty & self.before.keys() if self._is_folder(p))
        rest = self.before.items()
        return {p: n for p, n in rest if p not in self._dirty and not p.startswith(folders)} | found

    def close(self) -> None:
        watcher, self._watcher = self._watcher, None
        if watcher:
            watcher.close()

    def _is_folder(self, path: str) -> bool:
        return self.before[path].is_directory

    def _watch(self) -> None:
        self._watcher = watcher = inotify.Inotify(_CHANGES)
        folders = ["", *(f"{path}/" for path in self.before if self._is_folder(path))]
        self._folders = {watcher.watch(self._root / folder): folder for folder in folders}
        self._folders.pop(-1, None)
        watched = set(self._folders.values())
        # The first scan missed whatever changed before the watches began.
        self.before = self._scan(self._root, like=self.before)
        self._dirty = {p for p in self.before if self._is_folder(p) and f"{p}/" not in watched}
        if "" not in watched:
            self.close()
