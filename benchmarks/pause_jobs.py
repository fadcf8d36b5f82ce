"""These are the jobs of the pause benchmark, run as `pause_jobs.py KIND BYTES DELAY RECORDS`.

Each notes its saves and its pauses in the folder `RECORDS`.
"""

from __future__ import annotations

import contextlib
import itertools
import multiprocessing
import os
import random
import signal
import sqlite3
import struct
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

TICK_SECONDS = 0.002
UNCHANGED_FILES = 100_000
_CHUNK_BYTES = 10**6
_ROW_BYTES = 4000
_ROWS_A_STEP = 5
_STAMP = struct.Struct("qq")

Save = Callable[[int], None]


class Kind(NamedTuple):
    """A kind says how a job saves, how often, and how to check a restored save."""

    prepare: Callable[[Path, int], Save]
    every_seconds: float
    step_in: Callable[[Path, int], int]
    """Returns the step that a restored folder holds, or raises `ValueError` if it is not whole."""


def write_state(path: Path, size: int, step: int) -> None:
    filler = os.urandom(_CHUNK_BYTES - _STAMP.size)
    with open(path, "wb") as file:
        # No two chunks are alike, since a snapshot leaves out the pieces that it already has.
        file.writelines(_STAMP.pack(step, n) + filler for n in range(size // _CHUNK_BYTES))


def step_in_state(folder: Path, size: int) -> int:
    with open(folder / "state.bin", "rb") as file:
        chunks = iter(lambda: file.read(_CHUNK_BYTES), b"")
        steps: list[int] = [_STAMP.unpack_from(chunk)[0] for chunk in chunks]
    if len(steps) != size // _CHUNK_BYTES or len(set(steps)) != 1:
        raise ValueError(f"state.bin has {len(steps)} MB, of steps {sorted(set(steps))}")
    return steps[0]


def renamed(folder: Path, size: int) -> Save:
    def save(step: int) -> None:
        write_state(folder / "state.tmp", size, step)
        (folder / "state.tmp").replace(folder / "state.bin")

    return save


def overwritten(folder: Path, size: int) -> Save:
    return lambda step: write_state(folder / "state.bin", size, step)


def among_files(folder: Path, size: int) -> Save:
    for number in range(UNCHANGED_FILES):
        path = folder / f"samples/{number // 1000}x/{number}.bin"
        if number % 1000 == 0:
            path.parent.mkdir(parents=True)
        path.write_bytes(os.urandom(100))
    threading.Thread(target=keep_log, args=[folder / "train.log"], daemon=True).start()
    return renamed(folder, size)


def keep_log(path: Path) -> None:
    with open(path, "w", 1) as log:
        for batch in itertools.count():
            print(f"batch {batch}", file=log)
            time.sleep(0.01)


def database(folder: Path, size: int) -> Save:
    db, rows = sqlite3.connect(folder / "state.db"), size // 4096
    with db:
        db.execute("CREATE TABLE rows (id INTEGER PRIMARY KEY, updates INTEGER, data BLOB)")
        filling = ((number, _ROW_BYTES) for number in range(rows))
        db.executemany("INSERT INTO rows VALUES (?, 0, randomblob(?))", filling)
    db.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL")

    def save(step: int) -> None:
        with db:
            changes = [(_ROW_BYTES, number) for number in random.sample(range(rows), _ROWS_A_STEP)]
            db.executemany(
                "UPDATE rows SET updates = updates + 1, data = randomblob(?) WHERE id = ?", changes
            )

    return save


def step_in_database(folder: Path, size: int) -> int:
    with contextlib.closing(sqlite3.connect(folder / "state.db")) as db:
        (verdict,) = db.execute("PRAGMA quick_check").fetchone()
        (updates,) = db.execute("SELECT sum(updates) FROM rows").fetchone()
    if verdict != "ok" or updates % _ROWS_A_STEP:
        raise ValueError(f"state.db has {updates} updates, and its check says: {verdict}")
    return int(updates // _ROWS_A_STEP)


KINDS = {
    "renamed": Kind(renamed, 60.0, step_in_state),
    "overwritten": Kind(overwritten, 60.0, step_in_state),
    "database": Kind(database, 0.01, step_in_database),
    "files": Kind(among_files, 10.0, step_in_state),
}


def tick(records: Path) -> None:
    """Record each gap between two ticks: as a pause if SIGCONT ended it, or as noise if long."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCONT])
    last = time.time()
    with open(records / "pauses", "w", 1) as pauses, open(records / "noise", "w", 1) as noise:
        while True:
            time.sleep(TICK_SECONDS)
            now, was_stopped = time.time(), False
            while signal.sigtimedwait([signal.SIGCONT], 0):
                now, was_stopped = time.time(), True
            if was_stopped or now - last > 5 * TICK_SECONDS:
                print(last, now, file=pauses if was_stopped else noise)
            last = now


def main(name: str, size: int, delay_seconds: float, records: Path) -> None:
    # A process of its own is frozen with the job, and never waits for the disk or the GIL.
    multiprocessing.Process(target=tick, args=[records], daemon=True).start()
    time.sleep(delay_seconds)
    kind = KINDS[name]
    save = kind.prepare(Path(os.environ["SKYNOMAD_CHECKPOINT_DIR"]), size)
    with open(records / "saves", "w", 1) as saves:
        for step in itertools.count(1):
            began_at = time.time()
            save(step)
            print(began_at, time.time(), file=saves)
            time.sleep(max(0.0, began_at + kind.every_seconds - time.time()))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
