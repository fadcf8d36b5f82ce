"""This module chooses what to upload of a workdir, so that its links work on the machine."""

from __future__ import annotations

import contextlib
import itertools
import logging
import os
import stat
from pathlib import Path

from airflow_skynomad.checkpoints.tree import DIRECTORY, Node, Tree, read_node, scan

_NOT_SHIPPED = frozenset(
    {".git", ".hg", ".svn", ".venv", ".tox", ".nox", "node_modules", ".DS_Store", "__pycache__"}
    | {".mypy_cache", ".pytest_cache", ".ruff_cache", ".ipynb_checkpoints"}
)
LOCAL_MARKER = ".skynomad-local"
"""This file marks the folder of a `Local` cloud, which is not uploaded even if it is in a workdir.
"""
_log = logging.getLogger(__name__)


class _TooMany(Exception):
    """A scan was abandoned because it found too many entries."""


def scan_workdir(folder: Path, most_files: int, most_bytes: int) -> Tree:
    """Return the tree to upload for `folder`, which must be a resolved path.

    A link to something that is uploaded stays a link. Any other link is replaced by its target,
    which is read through the link. A linked folder that contains the workdir may be huge, and is
    left out if it would exceed the limits.
    """
    tree = scan(folder, "", _is_not_shipped)
    shipped = {folder: ""}
    pending = sorted(path for path, node in tree.items() if node.target)
    for path in pending:
        link, target = tree[path], Path(os.path.realpath(folder / path))
        if (place := _place_of(target, shipped)) is not None:
            if _follow(tree, path) != place:
                relative = os.path.relpath(f"/{place}", os.path.dirname(f"/{path}"))
                tree[path] = link._replace(target=relative)
        elif os.path.isfile(target):
            tree[path] = read_node(target)
        elif os.path.isdir(target):
            if folder.is_relative_to(target):
                added = _scan_above(target, f"{path}/", shipped, tree, most_files, most_bytes)
            else:
                added = scan(target, f"{path}/", _is_not_shipped)
            if added is None:
                _log.warning(
                    f"The link {path} in workdir leads to {target}, which is too large to ship "
                    "or cannot be read. It will not work on the machine: link to a part of it."
                )
                continue
            tree |= {path: DIRECTORY, **added}
            shipped[target] = path
            pending += sorted(each for each, node in added.items() if node.target)
        elif os.path.exists(target):  # A device, such as /dev/null.
            tree[path] = link._replace(target=str(target))
    return tree


def _scan_above(
    top: Path, prefix: str, shipped: dict[Path, str], tree: Tree, most_files: int, most_bytes: int
) -> Tree | None:
    """Scan a folder that contains the workdir, or return None if it is too large or unreadable.

    A folder that is already being uploaded becomes a link.
    """
    seen, met = itertools.count(), list[Path]()

    def skip(path: str) -> bool:
        if next(seen) > 2 * most_files:
            raise _TooMany
        if is_shipped := Path(path) in shipped:
            met.append(Path(path))
        return is_shipped or _is_not_shipped(path)

    with contextlib.suppress(_TooMany, OSError):
        added = scan(top, prefix, skip)
        for folder in met:  # Its target is filled in as any other link's is.
            added[f"{prefix}{folder.relative_to(top)}"] = Node(stat.S_IFLNK, target=str(folder))
        sizes = [node.size for node in (tree | added).values() if node.is_file]
        if len(sizes) <= most_files and sum(sizes) <= most_bytes:
            return added
    return None


def _place_of(target: Path, shipped: dict[Path, str]) -> str | None:
    """Return a resolved path's place in the uploaded workdir, or None if it is not uploaded.

    A path that does not exist still gets a place, since the job may create it.
    """
    for top in (target, *target.parents):
        if top in shipped:
            above = [each for each in target.parents if top in each.parents]
            # A link to a virtual environment itself is meant for the one that the setup makes.
            is_left_out = any(map(_is_not_shipped, map(str, above))) or (
                _is_not_shipped(str(target)) and os.path.isfile(target)
            )
            if is_left_out and os.path.exists(target):
                return None
            return "/".join(filter(None, (shipped[top], *target.relative_to(top).parts)))
    return None


def _follow(tree: Tree, path: str) -> str | None:
    """Return where a link leads on the machine, or None if it leaves the tree on its way."""
    *done, name = path.split("/")
    pending = [name]
    for _ in range(4096):
        if not pending:
            return "/".join(done)
        name = pending.pop()
        node = tree.get("/".join([*done, name]))
        if name == "..":
            if not (done and "/".join(done) in tree):
                break
            done.pop()
        elif node and node.target:
            if os.path.isabs(node.target):
                break
            pending += Path(node.target).parts[::-1]
        else:
            done.append(name)
    return None


def _is_not_shipped(path: str) -> bool:
    if os.path.basename(path) in _NOT_SHIPPED:
        return True
    return any(os.path.exists(f"{path}/{marker}") for marker in ("pyvenv.cfg", LOCAL_MARKER))
