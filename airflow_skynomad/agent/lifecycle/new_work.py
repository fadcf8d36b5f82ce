"""Tells whether a machine advanced the job, since a job that is stuck may still write saves."""

from __future__ import annotations

from airflow_skynomad.agent import names
from airflow_skynomad.agent.disk import CHECKPOINT, Disk
from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.agent.snapshot.publisher import Publisher
from airflow_skynomad.agent.snapshot.work import outputs_are_saves


class NewWork:
    """`NewWork` compares the job's saves with the checkpoint that was restored.

    Create it after the restore and before the command starts.
    """

    def __init__(self, disk: Disk, publisher: Publisher, program: Program) -> None:
        self._disk, self._publisher = disk, publisher
        self._counts_outputs = outputs_are_saves(program)
        self._restored_files, self._restored_content = self._files(), self._content()
        self._had_not_saved = False

    def stalled(self) -> None:
        """Record whether a stalled job has saved.

        Call this before stopping it, since a save on SIGTERM is no sign of progress.
        """
        self._had_not_saved = self._files() == self._restored_files

    def is_nothing_new(self) -> bool:
        return self._had_not_saved or self._content() == self._restored_content

    def _files(self) -> int:
        tree = self._disk.scan(self._disk.checkpoint)
        return hash(frozenset(each for each in tree.items() if self._is_save(each[0])))

    def _content(self) -> int:
        return hash(
            frozenset(
                (path, *(piece.sha256 for piece in file.pieces))
                for path, file in self._publisher.latest.manifest.files.items()
                if path.startswith(f"{CHECKPOINT}/") and self._is_save(path)
            )
        )

    def _is_save(self, path: str) -> bool:
        return not names.is_log(path) or (self._counts_outputs and names.is_output(path))
