"""Handing over what a finished job made."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.checkpoints.parallel import for_each
from airflow_skynomad.checkpoints.store import Store


def upload_results(store: Store, prefix: str, disk: Disk) -> None:
    """The output directory, or the checkpoint directory of a job that wrote no output."""
    folder = disk.output if any(_files(disk.output, ())) else disk.checkpoint
    for_each(
        lambda path: store.upload(path, prefix + path.relative_to(folder).as_posix()),
        _files(folder, ()),
    )


def _files(folder: Path, entered: tuple[str, ...]) -> Iterator[Path]:
    """A bucket has no links, so they are followed, short of going round in a circle."""
    real = os.path.realpath(folder)
    if real in entered or not folder.is_dir():
        return
    for path in folder.iterdir():
        if path.is_file():
            yield path
        else:
            yield from _files(path, (*entered, real))
