"""This module copies a job's files for a snapshot, by cloning them where the disk allows it."""

from __future__ import annotations

import fcntl
import math
import os
import shutil
import time

from airflow_skynomad.checkpoints.parallel import for_each
from airflow_skynomad.checkpoints.upload import SMALL_BYTES

_FICLONE = 0x40049409
_CHUNK_BYTES = 2**19
"""Files are compared in chunks of this size, so that two chunks fit in a core's cache."""
_SPAN_BYTES = 2**26


def copy(source: str, target: str, give_up_at: float = math.inf) -> None:
    """Copy a file. Raise `TimeoutError` if a large one is not done by `give_up_at` (monotonic)."""
    is_large = os.path.getsize(source) >= SMALL_BYTES
    if is_large and give_up_at < math.inf:
        update(source, target, give_up_at)
    elif not (is_large and _clone(source, target)):
        shutil.copyfile(source, target)


def update(source: str, target: str, give_up_at: float = math.inf) -> None:
    """Make `target` equal to `source`, writing only the chunks that differ, which is quicker."""
    if _clone(source, target):
        return
    with open(source, "rb", 0) as theirs, open(target, "r+b", 0) as ours:
        size = os.fstat(theirs.fileno()).st_size
        ours.truncate(size)

        def patch(start: int) -> None:
            if time.monotonic() > give_up_at:
                raise TimeoutError(f"{source} is too large to copy while the job waits")
            new, old = bytearray(_CHUNK_BYTES), bytearray(_CHUNK_BYTES)
            for offset in range(start, min(start + _SPAN_BYTES, size), _CHUNK_BYTES):
                length = os.preadv(theirs.fileno(), [new], offset)
                os.preadv(ours.fileno(), [old], offset)
                if new != old:
                    _write(ours.fileno(), memoryview(new)[:length], offset)

        for_each(patch, range(0, size, _SPAN_BYTES))


def flush(path: str) -> None:
    with open(path, "rb", 0) as file:
        os.fsync(file.fileno())


def _write(descriptor: int, data: memoryview, offset: int) -> None:
    while data:
        written = os.pwrite(descriptor, data, offset)
        data, offset = data[written:], offset + written


def _clone(source: str, target: str) -> bool:
    """Copy a file as a reflink, which XFS and Btrfs support, and return whether that worked."""
    with open(source, "rb", 0) as theirs:
        ours = os.open(target, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            size = os.fstat(theirs.fileno()).st_size
            if os.fstat(ours).st_size > size:
                os.ftruncate(ours, size)
            fcntl.ioctl(ours, _FICLONE, theirs.fileno())
        except OSError:
            return False
        finally:
            os.close(ours)
    return True
