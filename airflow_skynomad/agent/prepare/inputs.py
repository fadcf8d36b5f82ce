"""This module downloads the job's read-only inputs while the machine is being set up."""

from __future__ import annotations

import shutil
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from pathlib import Path

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.prepare.input_pages import PageReader
from airflow_skynomad.agent.prepare.input_paths import READ_ONLY, BadInput, path_in
from airflow_skynomad.agent.protocol import Action, Boot, Orders
from airflow_skynomad.checkpoints.files import download_file
from airflow_skynomad.checkpoints.parallel import for_each_object
from airflow_skynomad.checkpoints.store import Store

_TICK_SECONDS = 0.05


class Inputs:
    """This downloads a job's inputs to a staging folder, and then moves them into place."""

    def __init__(self, store: Store, boot: Boot, disk: Disk) -> None:
        self._store, self._disk = store, disk
        self._interval = min(1.0, boot.heartbeat_seconds / 2)
        self._pages = PageReader(store, boot, disk.arriving / "pages")
        self._folders: Future[dict[str, Path]] = Future()

    def start(self, orders: Callable[[], Orders | None]) -> None:
        """Start downloading in the background. `orders` must return the driver's latest orders."""
        self._folders = in_background(lambda: self._gather(orders))

    def raise_if_failed(self) -> None:
        if self._folders.done():
            self._folders.result()

    def finish(self) -> None:
        """Wait for the inputs and move them into place. Call this once ordered to run."""
        for name, folder in self._folders.result().items():
            place = path_in(self._disk.inputs, name)
            if place.exists():  # The setup has put something there.
                shutil.copytree(folder, place, copy_function=shutil.move, dirs_exist_ok=True)
            else:
                place.parent.mkdir(parents=True, exist_ok=True)
                folder.rename(place)
        shutil.rmtree(self._disk.arriving, ignore_errors=True)

    def _gather(self, orders: Callable[[], Orders | None]) -> dict[str, Path]:
        """Download every input, and return the staging folder of each by the input's name."""
        look_at = 0.0
        while (given := orders()) is None or given.action is not Action.RUN:
            is_wanted = given is None or (given.action is Action.PREPARE and given.program.inputs)
            if not is_wanted or time.monotonic() < look_at:
                time.sleep(_TICK_SECONDS)
            elif not self._pages.read_some():
                look_at = time.monotonic() + self._interval
        prefixes = given.program.inputs
        while prefixes and self._pages.read_some():
            pass
        whole = self._pages.close(keep=prefixes.values())
        rest = {name: prefix for name, prefix in prefixes.items() if prefix not in whole}
        listed = self._disk.arriving / "listed"
        download_inputs(self._store, rest, listed)
        return {name: whole.get(prefix, listed / name) for name, prefix in prefixes.items()}


def download_inputs(store: Store, prefixes: Mapping[str, str], folder: Path) -> None:
    """Download the objects under each input's prefix into a folder named after the input."""
    files: list[tuple[str, str, int]] = []
    for name, prefix in prefixes.items():
        path_in(folder, name).mkdir(parents=True, exist_ok=True)
        files += [
            (entry.key, f"{name}/{entry.key[len(prefix) :]}", entry.size)
            for entry in store.list(prefix)
            if not entry.key.endswith("/")  # Consoles make such objects to stand for folders.
        ]
    nearest = {path_in(folder, path).parent for _, path, _ in files}
    parents = nearest.union(*(each.parents for each in nearest))
    if both := [path for _, path, _ in files if folder / path in parents]:
        raise BadInput(f"the input {min(both)} is both a file and a folder")
    for parent in nearest:
        parent.mkdir(parents=True, exist_ok=True)

    def download(file: tuple[str, str, int]) -> None:
        key, path, size = file
        download_file(store, key, folder / path, size)
        (folder / path).chmod(READ_ONLY)

    for_each_object(download, files, lambda file: file[2])
