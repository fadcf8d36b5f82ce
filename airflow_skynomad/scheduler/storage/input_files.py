"""This module lists the objects that an input's URL refers to. Every call blocks."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from urllib.parse import unquote

from airflow_skynomad.checkpoints.store import Entry, Store, is_inside
from airflow_skynomad.errors import BadArgument

_WILDCARD = re.compile(r"[*?[]")


class NoFiles(BadArgument):
    """The URL is valid, but it matches no files."""


def list_input(
    argument: str, url: str, open_url: Callable[[str], Store], most: float = math.inf
) -> tuple[Store, list[Entry]]:
    """Return the store and the sorted files of a URL, read as a folder, an object or a pattern."""
    store = open_url(url)
    files = _files(store, most)
    scheme, _, path = url.rstrip("/").partition("://")
    parts = path.split("/")
    names = [unquote(part) for part in parts] if scheme == "file" else parts

    def above(index: int) -> Store:
        return open_url(f"{scheme}://{'/'.join(parts[:index]) or '/'}")

    if not files and len(parts) > 1 and is_inside(names[-1]):
        store = above(-1)
        if (size := store.size(names[-1])) is not None:
            files = [Entry(names[-1], size)]
    first = next((i for i, name in enumerate(names) if i and _WILDCARD.search(name)), None)
    if not files and first:
        store, pattern = above(first), names[first:]
        start = _WILDCARD.split(pattern[0])[0]
        files = _files(store, most, start, lambda key: _matches(key.split("/"), pattern))
    if len(files) > most:
        raise BadArgument(
            f"{argument}={url!r} holds more than the limit of {most:,} files. Narrow it with a "
            "pattern, or pack small files into larger ones."
        )
    if not files:
        hint = "" if first else " For names that only begin so, end it with *."
        raise NoFiles(f"{argument}={url!r} holds no files. Check the URL.{hint}")
    if odd := [file.key for file in files if not is_inside(file.key)]:
        raise BadArgument(
            f"{argument} holds {odd[0]!r}, which is not a path inside its directory. Rename it."
        )
    folders = _with_parents({file.key.rpartition("/")[0] for file in files})
    if both := folders.intersection(file.key for file in files):
        raise BadArgument(f"{argument} holds {min(both)!r} as a file and as a folder. Rename one.")
    return store, sorted(files, key=lambda file: file.key)


def _files(
    store: Store, most: float, prefix: str = "", is_wanted: Callable[[str], bool] = bool
) -> list[Entry]:
    """List files, without empty folder markers such as `a/`, `a` and Hadoop's `a_$folder$`.

    It stops at the first file past `most`.
    """
    entries, nearest = list[Entry](), set[str]()
    for entry in store.list(prefix):
        folder, _, name = entry.key.rpartition("/")
        nearest.add(folder)
        if name and (entry.size or not name.endswith("_$folder$")) and is_wanted(entry.key):
            entries.append(entry)
            if len(entries) > most:
                return entries
    folders = _with_parents(nearest)
    return [entry for entry in entries if entry.size or entry.key not in folders]


def _with_parents(nearest: set[str]) -> set[str]:
    folders = set[str]()
    for folder in nearest:
        while folder and folder not in folders:
            folders.add(folder)
            folder = folder.rpartition("/")[0]
    return folders


def _matches(names: list[str], pattern: list[str]) -> bool:
    """Return whether a path, or a folder above it, matches a shell pattern."""
    if not pattern or not names:
        return not pattern
    if pattern[0] == "**":
        return _matches(names, pattern[1:]) or _matches(names[1:], pattern)
    return fnmatchcase(names[0], pattern[0]) and _matches(names[1:], pattern[1:])
