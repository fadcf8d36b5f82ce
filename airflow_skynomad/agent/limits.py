"""Sets how much a job may print and save. `docs/reference/runtime.md` states these limits."""

from __future__ import annotations

LINE_BYTES = 16_384
LEAST_LINE_BYTES = 100
"""A shorter line counts as this many bytes, since the triggerer's work is per line."""
BYTES_PER_SECOND = 50_000
BURST_BYTES = 2_000_000
STATE_FILES = 120_000


def too_many_files(count: int) -> str | None:
    """Return a warning if a snapshot has too many files, else None. It is saved either way."""
    if count <= STATE_FILES:
        return None
    return (
        f"the checkpoint and the outputs hold more than the limit of {STATE_FILES:,} files. They "
        "are still saved, but slowly, and the agent may run out of memory. Pack small files into "
        "archives."
    )
