"""Provides the agent's waits, which end early when the machine must stop."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, Future, wait

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.gang.members import Gang
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.protocol import Stage
from airflow_skynomad.agent.run.job import Job
from airflow_skynomad.agent.run.process import Process
from airflow_skynomad.checkpoints.head import Superseded

OVERTIME_SECONDS = 900.0
"""How long past its time limit a machine may go on with its last upload."""
TICK_SECONDS = 0.05


class Waits:
    """`Waits` blocks on conditions, processes and transfers, and watches for a reason to stop."""

    def __init__(self, link: Link, gang: Gang) -> None:
        self.pulling: Future[None] = Future()
        self._link = link
        self._gang = gang

    def reason_to_stop(self) -> str | None:
        """Return why this node or another must stop, or None.

        Our own reason is sent to the gang.
        """
        if self.pulling.done() and (error := self.pulling.exception()):
            raise End(Stage.BROKEN, f"data could not be brought from the other cloud: {error}")
        if reason := self._link.reason_to_stop():
            self._gang.halt(reason, time.time())
            return reason
        first = self._gang.first_halt()
        return f"on rank {first[0]}, {first[1].reason}" if first else None

    def end_if_asked(self) -> None:
        if reason := self.reason_to_stop():
            raise End(Stage.STOPPED, reason)

    def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            self.end_if_asked()
            time.sleep(TICK_SECONDS)

    def for_exit(self, process: Process) -> str | None:
        """Wait for the process to exit and return None, or return why it must be stopped first."""
        while process.is_running():
            if (reason := self.reason_to_stop()) and process.is_running():
                return reason
            time.sleep(TICK_SECONDS)
        if process.exit_code:
            # A machine that is shutting down may kill the job just before the notice arrives.
            time.sleep(self._link.notice_lag_seconds)
            if self._link.notice:
                return self.reason_to_stop()
        return None

    def for_the_other_commands(self, job: Job) -> str | None:
        """Keep a finished job's daemons until every node's command has exited 0.

        Return why they must be stopped sooner, if they must.
        """
        self._gang.tell(exited=True)
        if self._gang.have_all_exited() or not job.has_daemons():
            return None
        job.is_lingering = True
        self._link.log.say(
            "The command has exited on this node. What it left running goes on until the command "
            "has exited on every node."
        )
        while not self._gang.have_all_exited():
            if reason := self.reason_to_stop():
                return reason
            time.sleep(TICK_SECONDS)
        job.is_lingering = False
        return None

    def for_synchronized_stop(self) -> None:
        """Wait until every node knows of the stop, so that all ranks get SIGTERM together.

        A rank that loses its peer first cannot save.
        """
        if self._gang.size > 1 and (first := self._gang.first_halt()):
            delay = 3 * self._gang.interval
            time.sleep(min(delay, max(0.0, first[1].at + delay - time.time())))

    def unless_stopped(self, *actions: Callable[[], object]) -> None:
        """Run the actions in parallel and wait for them. Raise `End` if the machine must stop."""
        running = {in_background(action) for action in actions}
        while running:
            done, running = wait(running, TICK_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            self.end_if_asked()

    def before_the_end(self, action: Callable[[], object]) -> None:
        """Run an action to its end even if asked to stop. Raise as `even_if_stopped` does."""
        future = in_background(action)
        self.even_if_stopped(lambda: wait([future], TICK_SECONDS).done)
        future.result()

    def even_if_stopped(self, condition: Callable[[], object]) -> None:
        """Wait for a condition even if asked to stop.

        Raise `Superseded` if the driver bars this machine from saving, or `TimeoutError` well past
        the machine's time limit.
        """
        while not condition():
            if self._link.superseded.wait(TICK_SECONDS):
                raise Superseded
            if time.time() > self._link.expires_at + OVERTIME_SECONDS:
                raise TimeoutError("the machine is past its time limit")
