"""This module lets a local folder serve as a bucket."""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from airflow_skynomad.checkpoints.store import Conflict, Entry, Missing, Store, Versioned, is_inside

_PARTIAL = ".skynomad-partial-"
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


class FolderStore:
    """This `Store` keeps each object as a file in a folder, which several processes may share."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()

    @property
    def url(self) -> str:
        return self.root.as_uri()

    def get(self, key: str) -> bytes:
        try:
            return self._path(key).read_bytes()
        except _ABSENT:
            raise Missing(key) from None

    def put(self, key: str, data: bytes) -> None:
        self._write(key, lambda partial: partial.write_bytes(data))

    def read(self, key: str) -> Versioned | None:
        try:
            data = self.get(key)
        except Missing:
            return None
        return Versioned(data, _version(data))

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        with self._locked():
            found = self.read(key)
            if (found.version if found else None) != version:
                raise Conflict(key)
            self.put(key, data)
        return _version(data)

    def size(self, key: str) -> int | None:
        path = self._path(key)
        return path.stat().st_size if path.is_file() else None

    def list(self, prefix: str) -> Iterator[Entry]:
        above, _, start = prefix.rpartition("/")
        top = self._path(above) if above else self.root
        for folder, folders, names in os.walk(top):
            if folder == str(top):
                folders[:] = [name for name in folders if name.startswith(start)]
                names = [name for name in names if name.startswith(start)]
            relative = f"{Path(folder).relative_to(self.root).as_posix()}/".removeprefix("./")
            for name in sorted(names):
                if not _is_partial(folder, name):
                    with contextlib.suppress(FileNotFoundError):
                        found = os.stat(os.path.join(folder, name))
                        yield Entry(relative + name, found.st_size, "", found.st_mtime_ns)

    def folders(self, prefix: str) -> Iterator[str]:
        top = self._path(prefix.removesuffix("/")) if prefix else self.root
        with contextlib.suppress(*_ABSENT):
            yield from sorted(path.name for path in top.iterdir() if path.is_dir())

    def delete(self, keys: Iterable[str]) -> None:
        for path in [self._path(key) for key in keys]:
            with contextlib.suppress(*_ABSENT):
                path.unlink()
            with contextlib.suppress(OSError):  # This stops at the first non-empty folder.
                while (path := path.parent) != self.root:
                    path.rmdir()

    def upload(self, path: Path, key: str) -> None:
        self._write(key, lambda partial: shutil.copyfile(path, partial))

    def download(self, key: str, path: Path) -> None:
        if not self._path(key).is_file():
            raise Missing(key)
        shutil.copyfile(self._path(key), path)

    def copy_from(self, source: Store, source_key: str, key: str) -> None:
        self._write(key, lambda partial: source.download(source_key, partial))

    def signed_url(self, key: str, seconds: int) -> str:
        return self._path(key).as_uri()

    def signs_locally(self) -> bool:
        return True

    def _path(self, key: str) -> Path:
        if not is_inside(key):
            raise ValueError(f"{key!r} is not a key inside {self.url}")
        return self.root / key

    def _write(self, key: str, fill: Callable[[Path], object]) -> None:
        path = self._path(key)
        partial = path.with_name(_partial_name(path.parent, uuid.uuid4().hex))
        _create(partial)
        try:
            fill(partial)
            partial.replace(path)
        except BaseException:
            self.delete([partial.relative_to(self.root).as_posix()])
            raise

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        # Locking the root itself leaves no lock file behind, and the root is never pruned.
        self.root.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)


def _partial_name(folder: Path | str, unique: str) -> str:
    """Return a temporary file's name. It includes a hash of the folder, so no key can match it."""
    seal = hashlib.sha256(os.fsencode(f"{os.path.realpath(folder)}/{unique}")).hexdigest()
    return f"{_PARTIAL}{unique}-{seal[:16]}"


def _is_partial(folder: str, name: str) -> bool:
    unique = name.removeprefix(_PARTIAL).partition("-")[0]
    return name.startswith(_PARTIAL) and name == _partial_name(folder, unique)


def _create(path: Path) -> None:
    # Another process's delete may prune the folder between the two steps.
    for _ in range(100):
        with contextlib.suppress(FileNotFoundError, FileExistsError):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
            return
    path.touch()


def _version(data: bytes) -> str:
    """Return an object's version, which is a hash of its content, like S3's ETag."""
    return hashlib.sha256(data).hexdigest()
