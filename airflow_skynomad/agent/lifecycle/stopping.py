"""Stops the job's command, and saves the checkpoint that it leaves."""

from __future__ import annotations

import signal
import time
from collections.abc import Iterator

from airflow_skynomad.agent import names
from airflow_skynomad.agent.disk import CHECKPOINT, Disk
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.run.process import Process
from airflow_skynomad.agent.run.strays import listed
from airflow_skynomad.agent.snapshot.instants import Ending
from airflow_skynomad.agent.snapshot.publisher import Publisher
from airflow_skynomad.agent.snapshot.saver import Saver
from airflow_skynomad.agent.waits import TICK_SECONDS, Waits
from airflow_skynomad.checkpoints.tree import Tree

_STRAGGLER_SECONDS = 5.0


class Stopping:
    """`Stopping` ends the command's processes, and takes the last snapshot."""

    def __init__(
        self, job: Process, saver: Saver, disk: Disk, publisher: Publisher, link: Link, waits: Waits
    ) -> None:
        self._job, self._saver, self._disk = job, saver, disk
        self._publisher, self._link, self._waits = publisher, link, waits

    def stop(self) -> Ending:
        """Send SIGTERM, kill what outlasts the grace period, and return how the job ended."""
        job, saver = self._job, self._saver
        left: Tree | None = None
        if job.is_running() and not self._link.superseded.is_set():
            job.terminate(saver.before_signal)
            for _ in self._grace():
                if job.wait(TICK_SECONDS):
                    return _ending_after_sigterm(job)
                if job.has_obeyed():
                    left = self._state() if left is None else left
                    if job.has_only_bystanders() and not self._open_files():
                        break
            else:
                self._link.log.say("The job has not exited since SIGTERM, and is being killed.")
        job.kill(saver.before_signal)
        # Killing a sidecar harms no save, but a process that kept writing was not a sidecar.
        is_intact = left is not None and left == self._state()
        return _ending_after_sigterm(job) if is_intact else Ending.KILLED

    def end_stragglers(self) -> None:
        """End the processes that the command left behind, after letting them finish writing."""
        job, saver = self._job, self._saver
        # One may be a `tee` with lines still to write, or a `gzip` with a result.
        for _ in self._grace():
            if job.wait(0.5) or job.exit_code or not self._open_files():
                break
        if job.is_gone():
            return
        if cut := self._open_files():
            self._link.log.say(
                "The command has exited, and a process that it left behind is being ended. "
                f"It was still writing {listed(cut)}, which may be incomplete."
            )
        job.terminate(saver.before_signal)
        if not job.wait(_STRAGGLER_SECONDS):
            job.kill(saver.before_signal)

    def _grace(self) -> Iterator[None]:
        """Yield until the grace period is over, and at least once."""
        link = self._link
        over_at = time.monotonic() + (link.orders.grace_seconds if link.orders else 0.0)
        yield
        while time.monotonic() < over_at and not link.superseded.is_set():
            yield

    def _open_files(self) -> list[str]:
        return sorted(filter(names.may_be_result, self._job.writing(self._disk.state)))

    def _state(self) -> Tree:
        """Return this node's files in the checkpoint directory, except logs."""
        tree = self._publisher.borrowed.own(
            self._disk.scan(self._disk.checkpoint, f"{CHECKPOINT}/")
        )
        return {
            path: node for path, node in tree.items() if node.is_file and not names.is_log(path)
        }

    def save_last(self, ending: Ending) -> None:
        if self._link.superseded.is_set():
            return
        try:
            self._waits.before_the_end(lambda: self._saver.finish(ending))
        except Exception as error:  # How the job ended matters more than this.
            self._link.warn("save", f"the last checkpoint was not saved: {error}")


def _ending_after_sigterm(job: Process) -> Ending:
    code = job.exit_code
    if code == 0:
        return Ending.ASKED
    return Ending.UNSURE if code and (code > 0 or code == -signal.SIGTERM) else Ending.DIED
