"""This module scans a directory tree, to record the metadata of its entries at one moment."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple


class Node(NamedTuple):
    """A node is the metadata of one file, link or directory.

    Equal nodes are assumed to have equal content. The ctime is left out, because making a hard link
    changes it.
    """

    mode: int
    size: int = 0
    mtime_ns: int = 0
    inode: int = 0
    target: str | None = None
    """This is a symbolic link's target, and None for anything else."""

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)


DIRECTORY = Node(stat.S_IFDIR | 0o755)
Tree = dict[str, Node]
"""A tree maps relative paths, separated by `/`, to their nodes."""


def read_node(path: str | Path) -> Node:
    """Return the metadata of a path, without following a link."""
    found = os.lstat(path)
    if stat.S_ISDIR(found.st_mode):
        return Node(found.st_mode)
    target = os.readlink(path) if stat.S_ISLNK(found.st_mode) else None
    return Node(found.st_mode, found.st_size, found.st_mtime_ns, found.st_ino, target)


def scan(
    root: Path,
    prefix: str = "",
    skip: Callable[[str], bool] | None = None,
    like: Tree | None = None,
) -> Tree:
    """Return the files, links and directories under `root`, with `prefix` before each path.

    Sockets and pipes are left out, as is whatever vanishes meanwhile. `skip` gets full paths. Nodes
    that are equal in `like` are reused to save memory, since an agent holds several scans at once.
    """
    tree: Tree = {}
    pending = [(str(root), prefix)]
    while pending:
        folder, relative = pending.pop()
        try:
            names = os.listdir(folder)
        except (FileNotFoundError, NotADirectoryError):
            continue
        for name in names:
            path = f"{folder}/{name}"
            if skip and skip(path):
                continue
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                node = read_node(path)
                if node.is_directory:
                    pending.append((path, f"{relative}{name}/"))
                if node.is_directory or node.is_file or node.target is not None:
                    path = sys.intern(relative + name)
                    tree[path] = like[path] if like and like.get(path) == node else node
    return tree
