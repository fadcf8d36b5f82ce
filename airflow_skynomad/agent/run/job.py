"""Tracks a running setup or command, and explains why it failed."""

from __future__ import annotations

import contextlib
import os
import signal
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.protocol import Stage
from airflow_skynomad.agent.run import causes
from airflow_skynomad.agent.run.proc import OpenFiles
from airflow_skynomad.agent.run.process import Process
from airflow_skynomad.agent.run.reports import Reports

_LOST_PEER_DELAY_SECONDS = 2.0
"""A failure from a lost peer is dated this much later, so that the peer gets the blame. A dying
rank closes its sockets before it exits, so the ranks that it brings down may exit first."""


_KEPT_BYTES = 32_000
"""How much recent output is kept: enough for an error and a launcher's long report after it."""

Listener = Callable[[bytes], None]
"""A callback that receives the job's output as it arrives. A slow one blocks the job."""


class Job(Process):
    """A `Job` is the running setup or command, with the evidence to explain a failure."""

    def __init__(
        self,
        argv: Sequence[str],
        env: Mapping[str, str],
        disk: Disk,
        log: Log,
        listener: Listener | None = None,
    ) -> None:
        self._listener = listener
        self.reports: Reports | None = None
        self.script_problem: str | None = None
        """A problem that was noticed before the process started, such as CRLF in its script."""
        self.folders: Sequence[str] = ()
        """The user's `checkpoint_dir` and `output_dir`."""
        self.is_lingering = False
        """Whether it has exited 0 but counts as running, because other nodes may need its
        daemons."""
        self._is_cut_short = False
        self._disk, self._output, self._oom_kills = disk, b"", causes.oom_kills()
        super().__init__(argv, env, disk.code, log)

    @property
    def exit_code(self) -> int | None:
        """The exit code, or None while it runs. A pipeline's failed stage overrides a 0."""
        if self._is_cut_short:  # Its own 0 does not say that its daemons ended well.
            return -signal.SIGTERM
        code = super().exit_code
        stage = self.failed_stage() if code == 0 else None
        return stage[1] if stage else code

    def is_running(self) -> bool:
        return self.is_lingering or super().is_running()

    def terminate(self, while_frozen: Callable[[], None]) -> None:
        super().terminate(while_frozen)
        self._is_cut_short, self.is_lingering = self.is_lingering, False

    def kill(self, while_frozen: Callable[[], None] | None = None) -> None:
        self.is_lingering = False
        super().kill(while_frozen)

    def failed_stage(self) -> tuple[str, int] | None:
        if self.reports:
            self.reports.read()
        return self.reports.failed_stage if self.reports else None

    def open_files(self, folder: Path) -> OpenFiles:
        """Return the files that the job has open in `folder`, by their paths relative to it."""
        writing, mapped = set[str](), set[str]()
        for prefix, real in self._disk.job_paths(folder).items():
            found = super().open_files(real)
            writing.update(prefix + path for path in found.writing)
            mapped.update(prefix + path for path in found.mapped)
        nested = {path for path in writing if self._disk.is_nested(folder / path)}
        return OpenFiles(frozenset(writing - nested), frozenset(mapped - nested))

    def cause_of_death(self) -> str | None:
        stage, output = self.failed_stage(), self.last_output
        general = causes.explain(
            stage[1] if stage else self.exit_code or 0,
            output,
            has_run_out_of_memory=causes.oom_kills() > self._oom_kills,
            is_disk_full=any(map(causes.is_full, (self._disk.code, self._disk.checkpoint))),
        )
        return (
            self.script_problem or causes.explain_existing_folder(output, self.folders) or general
        )

    @property
    def last_output(self) -> str:
        return self._output.decode(errors="replace")

    def has_lost_a_peer(self) -> bool:
        return causes.has_lost_a_peer(self.last_output)

    def _read_output(self) -> None:
        assert self._leader.stdout
        with self._leader.stdout as pipe:
            while data := os.read(pipe.fileno(), 65536):
                self._output = (self._output + data)[-_KEPT_BYTES:]
                self._log.feed(data)
                if self._listener:
                    self._listener(data)


def failure(name: str, job: Job) -> End:
    """Return the exception to raise for a failed setup or command, with its likely cause."""
    code = job.exit_code or 0
    if code > 0:
        end = End(Stage.FAILED, f"the {name} exited with code {code}", code)
    else:
        cause = f"signal {-code}"
        with contextlib.suppress(ValueError):
            cause = signal.Signals(-code).name
        end = End(Stage.FAILED, f"the {name} was killed by {cause}", 128 - code)
    end.at = job.exited_at or end.at
    end.at += _LOST_PEER_DELAY_SECONDS * job.has_lost_a_peer()
    if stage := job.failed_stage():
        end.detail += f". In its pipeline, {stage[0]} failed with code {stage[1]}"
    if explanation := job.cause_of_death():
        end.detail += f". {explanation}"
    return end
