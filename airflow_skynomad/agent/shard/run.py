"""Follows one run of a shard's command, and keeps the results of the files that it marks done."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Mapping
from pathlib import Path

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.run.job import Job
from airflow_skynomad.agent.shard.finished import Output, Unfinished, finished_outputs, is_log
from airflow_skynomad.agent.shard.kept import Kept
from airflow_skynomad.agent.shard.order import WriteOrder
from airflow_skynomad.agent.shard.owners import Owners
from airflow_skynomad.agent.shard.records import FILES_INPUT
from airflow_skynomad.checkpoints.tree import Tree, read_node

_LINE_BREAKS = re.compile(r"[\n-\r\x1c-\x1e\x85\u2028\u2029]|\s$")
"""Python's `splitlines` would cut a path at these, and `strip` or `read` would shorten it."""


class Run:
    """One execution of a shard's command on a list of files. Create it just before that starts."""

    def __init__(self, disk: Disk, files: Mapping[str, int], kept: Kept, given: Tree) -> None:
        """Write the command's list of files, and empty its outputs and its done file.

        `files` maps each path to its index. `given` holds the outputs that the setup left.
        """
        self.marked: set[int] = set()
        self.finished: set[int] = set()
        """The files that are marked done and whose results have been kept."""
        self.unknown_line: str | None = None
        """The first line of the done file that names none of the input files, or None."""
        self.held_up_by: str | None = None
        """The unfinished output that last kept more files from counting as finished, if any."""
        self._disk, self._kept, self._given = disk, kept, given
        self._tree: Tree = {}
        self._read_bytes, self._partial_line = 0, b""
        folder = disk.inputs / FILES_INPUT
        files = {_on_one_line(folder, path): index for path, index in files.items()}
        self._by_line = files | {f"{folder}/{path}": index for path, index in files.items()}
        self._owners = Owners(files)
        self._clear_outputs()
        disk.files_list.write_bytes(b"".join(os.fsencode(f"{folder}/{p}\n") for p in files))
        disk.done_file.unlink(missing_ok=True)
        disk.done_file.touch()
        self._order = WriteOrder(disk.output, disk.done_file)

    def follow(self) -> None:
        """Read the done file's new lines and note new writes. This is cheap to call often."""
        self._order.follow()
        with contextlib.suppress(FileNotFoundError), self._disk.done_file.open("rb") as file:
            file.seek(self._read_bytes)
            data = file.read()
            self._read_bytes += len(data)
            *lines, self._partial_line = (self._partial_line + data).split(b"\n")
            for line in lines:
                self._mark(line)

    def wait(self, seconds: float) -> None:
        self._order.wait(seconds)

    def look(self, job: Job) -> None:
        """Keep the results of the files that are marked done so far, if they are complete."""
        self.follow()
        if self.marked == self.finished:
            return
        outputs = self._outputs(job)
        if all(output.owner is not None for output in outputs.values()):
            self._keep(outputs)
            return
        with job.frozen():  # The other outputs can be judged only while nothing writes.
            self.follow()
            self._keep(self._outputs(job))

    def end(self, job: Job, *, has_succeeded: bool) -> None:
        """Keep the remaining results if the command succeeded. Call this after it has ended."""
        self.follow()
        if has_succeeded:
            self._mark(self._partial_line)
            outputs = self._outputs(job).items()
            self._take(
                [p for p, each in outputs if each.owner is None or each.owner in self.marked]
            )
        self._order.close()

    def _keep(self, outputs: Mapping[str, Output]) -> None:
        shared = [path for path, each in outputs.items() if each.owner is None and not is_log(path)]
        try:
            if shared and self._partial_line:
                raise Unfinished(shared[0])
            self._take(finished_outputs(outputs, self.marked, self._order))
            self.held_up_by = None
        except Unfinished as unfinished:
            self.held_up_by = str(unfinished)

    def _take(self, paths: list[str]) -> None:
        named = {path: self._tree[path] for path in paths if self._owners.of(path) is not None}
        unnamed = {path: self._tree[path] for path in paths if path not in named}
        # Outputs of a run that has finished no file are no file's results.
        if self.marked:
            self._kept.take(self._disk.output, named, unnamed)
        self.finished = set(self.marked)

    def _outputs(self, job: Job) -> dict[str, Output]:
        folder = self._disk.output
        writing = job.writing(folder)
        self._tree = self._disk.scan(folder, like=self._tree)
        for path in [path for path, node in self._tree.items() if node.target]:
            if (folder / path).is_file():  # A bucket has no links, so they are followed.
                self._tree[path] = read_node(os.path.realpath(folder / path))
        return {
            path: Output(node.size, self._owners.of(path), path in writing)
            for path, node in self._tree.items()
            if node.is_file and self._given.get(path) != node
        }

    def _mark(self, raw: bytes) -> None:
        line = os.fsdecode(raw).removesuffix("\r")
        if line in self._by_line:
            self.marked.add(self._by_line[line])
        elif line and self.unknown_line is None:
            self.unknown_line = line

    def _clear_outputs(self) -> None:
        """Delete the last run's outputs, so that the script does not take them for finished."""
        for path, node in self._disk.scan(self._disk.output).items():
            if not node.is_directory and self._given.get(path) != node:
                (self._disk.output / path).unlink()


def _on_one_line(folder: Path, path: str) -> str:
    """Return the file's path, or another name for it if a line of text cannot hold that."""
    plain = _LINE_BREAKS.sub(lambda found: f"%{ord(found[0]):02X}", path)
    if plain != path and not (folder / plain).exists():
        (folder / plain).parent.mkdir(parents=True, exist_ok=True)
        os.link(folder / path, folder / plain)
    return plain
