"""This module finds *stray* files, which a job writes outside its checkpoint and output folders.

It searches the workdir, the paths in the command and its variables, and the folders of open files.
Each search is bounded, so the result is a hint and never a full list.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import posixpath
import re
import stat
import tempfile
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from airflow_skynomad.agent import names
from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.agent.run.signs import TRACKER_FOLDER
from airflow_skynomad.agent.run.usage import files_being_written

_WORKDIR_ENTRIES = 20_000
_OTHER_ENTRIES = 2_000
_MOST_PLACES = 20
_MOST_OPEN_FILES = 200
_CLOCK_LAG_SECONDS = 0.02
"""File times come from a coarser clock, which may lag by this much."""
_CACHE = re.compile(
    r"(^|/)([^/]*[._-])?(py)?caches?_*(/|$)|\.(pyc|lock|pid)$|(^|/)(site-packages|node_modules"
    r"|torchinductor_[^/]*|[^/]*\.egg-info|\.(git|nv|triton|npm|cargo|conda|config))(/|$)"
)
_SYSTEM = re.compile(r"/(proc|sys|dev|run|etc|usr|s?bin|lib\w*|var/(log|lib))(/|$)|/memfd:")
_PATH = re.compile(r"(?<![\w/.:})])(~|\$HOME|\$\{HOME\})?((?:/[\w.@+-]+)+)")
_LIKE_A_SAVE = re.compile(r"checkpoint|ckpt|chkpt|save|state|snapshot|restart", re.IGNORECASE)


class Written(NamedTuple):
    """This is the size and the modification time of a file that the job has written."""

    size: int
    modified_ns: int


class Strays:
    """This finds the files that a job writes where they will be neither saved nor delivered.

    Create it just before the process starts. It is not thread-safe.
    """

    def __init__(self, disk: Disk, program: Program, store_url: str) -> None:
        self.files: dict[str, Written] = {}
        """These files were found by the last search. Those in the workdir have relative paths."""
        self.tracker_files: dict[str, Written] = {}
        """These files are in an experiment tracker's folder, and are left out of `files`."""
        self.stray_folder: str | None = None
        """This folder most likely holds saves that no snapshot covers. None if none was found."""
        self.outside_folder: str | None = None
        """This folder outside the workdir most likely holds the job's saves, or it is None."""
        self._disk = disk
        self._since = time.time() - _CLOCK_LAG_SECONDS
        self._in_container = program.image is not None
        self._open: dict[str, Written] = {}
        self._places = [] if self._in_container else _named_paths(program)
        self._ours = [str(disk.root), *filter(None, (program.checkpoint_dir, program.output_dir))]
        named = disk.job_paths(disk.state).values()
        self._ours += [str(path) for path in named if not path.is_relative_to(disk.root)]
        if store_url.startswith("file://"):
            self._ours.append(os.path.realpath(unquote(urlsplit(store_url).path)))

    def note_open_files(self, pids: Iterable[int]) -> None:
        """Record the files that these processes write outside the saved folders, and where."""
        for path, found in files_being_written(pids).items():
            if not found.st_nlink or not self._is_elsewhere(path) or not self._is_new(found):
                continue
            if path in self._open or len(self._open) < _MOST_OPEN_FILES:
                self._open[path] = Written(found.st_size, found.st_mtime_ns)
            folder = _folder_of(path)
            if not (self._in_container or folder in self._places or _is_shared(folder)):
                self._places = [*self._places, folder][-_MOST_PLACES:]

    def look(self) -> None:
        """Search for files written outside the saved folders, and guess which folder has saves."""
        code = str(self._disk.code)
        files = {path[len(code) + 1 :]: each for path, each in self._walk(code, _WORKDIR_ENTRIES)}
        if not self._in_container:
            self._open = {path: each for path, each in self._open.items() if os.path.exists(path)}
        files.update(self._open)
        for place in filter(self._is_elsewhere, map(os.path.realpath, self._places)):
            files.update(self._walk(place, _OTHER_ENTRIES))
        self.tracker_files = {p: w for p, w in files.items() if TRACKER_FOLDER.search(p)}
        self.files = files = {p: w for p, w in files.items() if p not in self.tracker_files}
        self.stray_folder = _likeliest({p: w for p, w in files.items() if names.may_be_result(p)})
        self.outside_folder = _likeliest({p: w for p, w in files.items() if posixpath.isabs(p)})

    def _is_new(self, found: os.stat_result) -> bool:
        # A shipped file keeps its time, which may come from a clock that is ahead.
        return min(found.st_mtime, found.st_ctime) >= self._since

    def _is_elsewhere(self, path: str) -> bool:
        is_ours = any(_is_within(path, each) for each in self._ours)
        return not (is_ours or _SYSTEM.match(path) or _CACHE.search(path) or _is_scratch(path))

    def _walk(self, top: str, most: int) -> Iterator[tuple[str, Written]]:
        """Yield the new files under `top` breadth first, so that a huge folder hides no other."""
        saved, pending = set(), deque([top])
        for folder in (self._disk.checkpoint, self._disk.output):
            with contextlib.suppress(OSError):
                saved.add((folder.stat().st_dev, folder.stat().st_ino))
        while pending and most > 0:
            path, most = pending.popleft(), most - 1
            with contextlib.suppress(OSError):
                found = os.lstat(path)
                if stat.S_ISREG(found.st_mode):
                    if self._is_new(found):
                        yield path, Written(found.st_size, found.st_mtime_ns)
                elif stat.S_ISDIR(found.st_mode) and (found.st_dev, found.st_ino) not in saved:
                    pending.extend(self._children(path))

    def _children(self, folder: str) -> list[str]:
        with os.scandir(folder) as entries:
            listed = [each.name for each in itertools.islice(entries, _OTHER_ENTRIES)]
        if "pyvenv.cfg" in listed or "conda-meta" in listed:
            return []
        paths = [f"{folder}/{name}" for name in listed if not _CACHE.search(name)]
        # On `Local`, the folders above ours hold the other machines and buckets.
        return [path for path in paths if not any(_is_within(each, path) for each in self._ours)]


def printable(path: str) -> str:
    """Return a path with each unprintable character replaced by `?`."""
    return "".join(each if each.isprintable() else "?" for each in path)


def listed(paths: Sequence[str]) -> str:
    """Return the first five paths and a count of the rest, as text for the log."""
    more = f" and {len(paths) - 5} more" if paths[5:] else ""
    return ", ".join(map(printable, paths[:5])) + more


def _named_paths(program: Program) -> list[str]:
    text = " ".join([*program.argv, *program.env.values()])
    found = (os.path.expanduser("~") * bool(home) + rest for home, rest in _PATH.findall(text))
    paths = (path for path in found if not (_is_shared(path) or _SYSTEM.match(path)))
    return list(dict.fromkeys(paths))[:_MOST_PLACES]


def _is_within(path: str, folder: str) -> bool:
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")


def _is_shared(folder: str) -> bool:
    """Return whether other programs also write to a folder, as they do to `/tmp`."""
    shared = ("/", "/tmp", "/var/tmp", "/home", tempfile.gettempdir(), os.path.expanduser("~"))
    return os.path.realpath(folder) in map(os.path.realpath, shared)


def _is_scratch(path: str) -> bool:
    """Return whether a path looks like a temporary file made by `tempfile` or `mktemp`."""
    folder, _, name = path.rpartition("/")
    return names.is_temporary(name) and _is_shared(folder)


def _folder_of(path: str) -> str:
    if not posixpath.isabs(path):
        top, slash, _ = path.partition("/")
        return top if slash and not names.series_of(f"{top}/") else posixpath.curdir
    folder = posixpath.dirname(path)
    is_one_save = names.series_of(f"{posixpath.basename(folder)}/")
    return posixpath.dirname(folder) if is_one_save else folder


def _likeliest(files: dict[str, Written]) -> str | None:
    sizes, like_saves = Counter[str](), set()
    for path, written in files.items():
        sizes[folder := _folder_of(path)] += written.size
        if _LIKE_A_SAVE.search(path):
            like_saves.add(folder)
    best = max(sizes, key=lambda folder: (folder in like_saves, sizes[folder]), default=None)
    return best and printable(best)
