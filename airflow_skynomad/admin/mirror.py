"""Keeps a folder equal to a part of a snapshot, and downloads only the pieces that it lacks."""

from __future__ import annotations

import contextlib
import hashlib
import os
import shutil
import tempfile
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from airflow_skynomad.agent.disk import STORED_ROOT
from airflow_skynomad.checkpoints.manifest import File, Manifest, read_manifest
from airflow_skynomad.checkpoints.restore import Placed, union_of, write_pieces
from airflow_skynomad.checkpoints.store import Store


def files_of(store: Store, keys: Sequence[str], part: str, patterns: Sequence[str]) -> Manifest:
    """Return the manifest of one directory of a snapshot, merged over all nodes.

    Its paths are relative to that directory. With `patterns`, it keeps the entries whose path, file
    name or any parent folder matches one.
    """
    whole, top = union_of([read_manifest(store, key) for key in keys]), f"{part}/"

    def is_wanted(path: str) -> bool:
        inside = PurePosixPath(path.removeprefix(top))
        names = [inside.name, str(inside), *map(str, inside.parents[:-1])]
        matches = (fnmatchcase(n, each.rstrip("/")) for n in names for each in patterns)
        return path.startswith(top) and (not patterns or any(matches))

    def relative(path: str, target: str) -> str:
        """Return a symlink's target, made relative if it is an absolute path into the directory."""
        stored = STORED_ROOT / "state"
        if not Path(target).is_relative_to(stored / part):
            return target
        return os.path.relpath(target, (stored / path).parent)

    return Manifest(
        {p.removeprefix(top): file for p, file in whole.files.items() if is_wanted(p)},
        {p.removeprefix(top): relative(p, to) for p, to in whole.links.items() if is_wanted(p)},
        {p.removeprefix(top): mode for p, mode in whole.directories.items() if is_wanted(p)},
    )


class Mirror:
    """A `Mirror` keeps a snapshot's files in a local folder.

    It removes only files that it wrote.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._held = folder, Manifest()

    @property
    def is_empty(self) -> bool:
        return not (self._held.files or self._held.links)

    def count_others(self) -> int:
        """Return how many files the folder has that are not the snapshot's."""
        return sum(len(names) for _, _, names in os.walk(self._folder)) - sum(
            not (self._folder / path).is_dir() for path in (*self._held.files, *self._held.links)
        )

    def update(self, store: Store, manifest: Manifest) -> int:
        """Make the folder match a manifest, and return the number of bytes downloaded.

        No file changes until every download is verified.
        """
        if not (manifest.entries or self._held.entries):
            return 0
        self._folder.mkdir(parents=True, exist_ok=True)
        changed = {p: file for p, file in manifest.files.items() if not self._is_current(p, file)}
        # Drafts are named by number, so that a reader such as TensorBoard ignores them.
        with tempfile.TemporaryDirectory(prefix=".skynomad-", dir=self._folder) as drafts:
            draft_of = {path: Path(drafts, str(n)) for n, path in enumerate(changed)}
            lacking = [
                piece
                for path, file in changed.items()
                for piece in self._begin(draft_of[path], path, file)
            ]
            write_pieces(store, lacking)
            self._remove_what_has_gone(manifest)
            for path in manifest.directories:
                self._make_folder(self._folder / path)
            for path, file in changed.items():
                self._put_in_place(draft_of[path], self._folder / path, file)
        for path, target in manifest.links.items():
            self._make_folder((link := self._folder / path).parent)
            link.unlink(missing_ok=True)
            link.symlink_to(target)
        self._held = manifest
        return sum(each.piece.size for each in lacking)

    def _is_current(self, path: str, file: File) -> bool:
        return self._held.files.get(path) == file and self._is_untouched(path, file)

    def _is_untouched(self, path: str, file: File) -> bool:
        with contextlib.suppress(OSError):
            found = (self._folder / path).lstat()
            return (found.st_size, found.st_mtime_ns) == (file.size, file.mtime_ns)
        return False

    def _begin(self, draft: Path, path: str, file: File) -> list[Placed]:
        """Fill a temporary file with the pieces that the old file has, and return the others."""
        old_path, lacking, position = self._folder / path, [], 0
        with (
            open(old_path if old_path.is_file() else os.devnull, "rb") as old,
            draft.open("wb") as new,
        ):
            for piece in file.pieces:
                if hashlib.sha256(data := old.read(piece.size)).hexdigest() == piece.sha256:
                    new.seek(position)
                    new.write(data)
                else:
                    lacking.append(Placed(path, str(draft), position, piece))
                position += piece.size
        return lacking

    def _put_in_place(self, draft: Path, target: Path, file: File) -> None:
        self._make_folder(target.parent)
        if _has_only_grown(target, draft):  # A reader that holds it open sees the rest.
            with draft.open("rb") as new, target.open("ab") as old:
                new.seek(old.tell())
                shutil.copyfileobj(new, old)
        else:
            draft.replace(target)
        target.chmod(file.mode & 0o777 | 0o600)
        os.utime(target, ns=(file.mtime_ns, file.mtime_ns))

    def _make_folder(self, folder: Path) -> None:
        """Create a folder and its parents, replacing any symlink, which could redirect a write."""
        if folder != self._folder:
            self._make_folder(folder.parent)
            if folder.is_symlink():
                folder.unlink()
            folder.mkdir(exist_ok=True)

    def _remove_what_has_gone(self, manifest: Manifest) -> None:
        held = self._held
        for path in held.files.keys() - manifest.files.keys():
            if self._is_untouched(path, held.files[path]):
                (self._folder / path).unlink()
        for path in held.links.keys() - manifest.links.keys():
            if (self._folder / path).is_symlink():
                (self._folder / path).unlink()
        for path in sorted(held.directories.keys() - manifest.directories.keys(), reverse=True):
            with contextlib.suppress(OSError):  # It holds a file of the user's.
                (self._folder / path).rmdir()


def _has_only_grown(old: Path, new: Path) -> bool:
    """Return whether `new` begins with all of `old`, which is a plain file with one name."""
    if old.is_symlink() or not old.is_file() or old.stat().st_nlink > 1:
        return False
    with old.open("rb") as before, new.open("rb") as after:
        while chunk := before.read(2**20):
            if chunk != after.read(len(chunk)):
                return False
    return os.access(old, os.W_OK)
