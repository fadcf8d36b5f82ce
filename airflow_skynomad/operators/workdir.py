"""This module finds a task's `workdir`, either beside the DAG file or inside a zipped DAG."""

from __future__ import annotations

import contextlib
import os
import stat
import zipfile
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from airflow_skynomad.errors import BadArgument


@contextlib.contextmanager
def opened_workdir(dag_folder: str, workdir: Path | None) -> Iterator[Path | None]:
    """Yield `workdir`'s path, or None without one. One in a zipped DAG is unpacked first."""
    if workdir is None:
        yield None
        return
    with contextlib.ExitStack() as stack:
        folder = wanted = Path(dag_folder, workdir).resolve()
        archive = next((path for path in (wanted, *wanted.parents) if path.is_file()), None)
        if archive and Path(dag_folder).resolve().is_relative_to(archive):
            unpacked = Path(stack.enter_context(TemporaryDirectory(prefix="skynomad-")))
            _unpack(archive, unpacked)
            folder = (unpacked / wanted.relative_to(archive)).resolve()
        if not folder.is_dir():
            raise BadArgument(
                f"workdir={str(workdir)!r} is not a folder: looked for {wanted}. "
                "Give a path relative to the DAG file, or an absolute one."
            )
        yield folder


def _unpack(archive: Path, folder: Path) -> None:
    """Unpack a zip file with its symbolic links and executable bits, which `extractall` drops.

    The whole archive is unpacked, because a link may point outside the workdir.
    """
    links = {}
    try:
        with zipfile.ZipFile(archive) as zipped:
            for member in zipped.infolist():
                member.filename = member.filename.replace("\\", "/")  # As PowerShell writes them.
                path, mode = Path(zipped.extract(member, folder)), member.external_attr >> 16
                if stat.S_ISLNK(mode):
                    links[path] = os.fsdecode(path.read_bytes())
                elif path.is_file():
                    with path.open("rb") as file:  # A zip from Windows has no modes.
                        is_script = file.read(2) == b"#!"
                    path.chmod(0o755 if is_script or mode & stat.S_IXUSR else 0o644)
        for path, target in links.items():  # Last, so that nothing is written through one.
            path.unlink()
            path.symlink_to(target)
    except (zipfile.BadZipFile, OSError, RuntimeError) as error:
        raise BadArgument(f"workdir cannot be unpacked from {archive}: {error}") from None
