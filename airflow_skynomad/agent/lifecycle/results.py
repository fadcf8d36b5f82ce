"""Uploads a finished job's results for the driver to deliver."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from airflow_skynomad.agent import names
from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.agent.run.strays import printable
from airflow_skynomad.agent.snapshot.borrowed import Borrowed
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.results import upload_results
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.tree import read_node

_FILES_SHOWN = 10


@dataclass(frozen=True)
class _Declared:
    output: tuple[str, ...]
    checkpoint: tuple[str, ...]


class Results:
    """`Results` uploads a node's output files, or its checkpoint if no node wrote any output."""

    def __init__(self, store: Store, boot: Boot, disk: Disk) -> None:
        self._store = store
        self._boot = boot
        self._disk = disk
        self._rank = boot.rank or 0
        self._declared = _Declared((), ())
        self._delivered: set[str] = set()

    @property
    def count(self) -> int:
        """The number of result files that this node has listed for upload."""
        return len(self._declared.output) + len(self._declared.checkpoint)

    def declare(self, borrowed: Borrowed) -> None:
        """List this node's result files, and share the list with the rest of the gang."""

        def own(folder: Path) -> tuple[str, ...]:
            paths = {path.relative_to(folder).as_posix(): path for path in _files(folder)}
            tree = {name: read_node(path) for name, path in paths.items()}
            return tuple(borrowed.own(tree, f"{folder.name}/"))

        output = own(self._disk.output)
        self._declared = _Declared(output, () if output else own(self._disk.checkpoint))
        if self._boot.num_nodes > 1:
            self._store.put(self._key(self._rank), encode(self._declared))

    def upload(self) -> None:
        """Upload this node's results, once all nodes have declared theirs.

        If several nodes have the same path, the lowest rank's file is used.
        """
        made = [
            self._declared
            if rank == self._rank
            else decode(_Declared, self._store.get(self._key(rank)))
            for rank in range(self._boot.num_nodes)
        ]
        has_output = any(each.output for each in made)
        folder = self._disk.output if has_output else self._disk.checkpoint
        paths = [each.output if has_output else each.checkpoint for each in made]
        self._delivered = set[str]().union(*paths)
        ours = sorted(set(paths[self._rank]).difference(*paths[: self._rank]))
        mailbox, files = self._boot.mailbox, {path: folder / path for path in ours}
        listed = mailbox.result_list(self._rank)
        upload_results(self._store, files, mailbox.results, listed, self._boot.num_nodes)

    def warning_if_empty(self, strays: Iterable[str]) -> str | None:
        """Return a warning if no results were uploaded, else None. It names the files in `strays`.

        `strays` are the job's other new files.
        """
        if any(map(names.may_be_result, self._delivered)):
            return None
        what = "only logs" if self._delivered else "nothing"
        made = sorted(strays, key=lambda path: (not names.may_be_result(path), path))
        if self._delivered and self._declared.output:
            saved = (
                path.relative_to(self._disk.checkpoint) for path in _files(self._disk.checkpoint)
            )
            made += sorted(f"$SKYNOMAD_CHECKPOINT_DIR/{path}" for path in saved)
        listed = ", ".join(map(printable, made[:_FILES_SHOWN]))
        listed += f" and {len(made) - _FILES_SHOWN:,} more" if made[_FILES_SHOWN:] else ""
        found = f"Its new files are not delivered: {listed}" if made else "No new file was found"
        return (
            f"the job succeeded with {what} to deliver. {found}. Have it write its results to "
            "$SKYNOMAD_OUTPUT_DIR, or name their folder in output_dir="
        )

    def _key(self, rank: int) -> str:
        return f"{self._boot.mailbox.gang}made-{rank}.json"


def _files(folder: Path, entered: tuple[os.stat_result, ...] = ()) -> Iterator[Path]:
    """Yield the files under a folder.

    Symlinks are followed, unless they form a cycle.
    """
    if not folder.is_dir():
        return
    real = folder.stat()  # `realpath` cannot see into a container.
    if any(os.path.samestat(real, each) for each in entered):
        return
    for path in folder.iterdir():
        if path.is_file():
            yield path
        else:
            yield from _files(path, (*entered, real))
