"""One machine's life: prepare, restore, run, and end."""

from __future__ import annotations

import contextlib
import os
import signal
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.environment import expand, job_variables
from airflow_skynomad.agent.inputs import BadInput, download_inputs
from airflow_skynomad.agent.link import NOTICE_POLL_SECONDS, Link
from airflow_skynomad.agent.process import Process
from airflow_skynomad.agent.progress import Progress
from airflow_skynomad.agent.protocol import Action, Boot, Orders, Program, Stage, Status
from airflow_skynomad.agent.publisher import Publisher
from airflow_skynomad.agent.pulls import Puller
from airflow_skynomad.agent.results import upload_results
from airflow_skynomad.agent.retrying import RetryingStore
from airflow_skynomad.agent.saver import Saver
from airflow_skynomad.agent.secrets import Mask, read_secrets
from airflow_skynomad.agent.wholeness import Ending
from airflow_skynomad.checkpoints.head import Superseded
from airflow_skynomad.checkpoints.manifest import Corrupt, NewerFormat
from airflow_skynomad.checkpoints.restore import restore_snapshot
from airflow_skynomad.checkpoints.store import Store

OVERTIME_SECONDS = 900.0
"""How long past its time limit a machine may go on with its last upload."""
_TICK_SECONDS = 0.05
_STRAGGLER_SECONDS = 5.0


class _End(Exception):
    def __init__(self, stage: Stage, detail: str, exit_code: int | None = None) -> None:
        self.stage, self.detail, self.exit_code = stage, detail, exit_code


class Launch:
    def __init__(self, boot: Boot, store: Store, disk: Disk) -> None:
        self._boot = boot
        self._disk = disk
        self._link = Link(store, boot)
        self._store = RetryingStore(store, lambda message: self._link.warn("store", message))
        self._publisher = Publisher(self._store, boot)
        self._processes: list[Process] = []
        self._secrets: dict[str, str] = {}
        self._pulling: Future[None] = Future()

    def give_notice(self) -> None:
        self._link.notice = True

    def run(self) -> Stage:
        self._link.start()
        if self._boot.rank == 0:
            self._pulling = in_background(self._pull)
        try:
            self._prepare(self._await_orders(Action.PREPARE, Action.RUN).program)
            orders = self._await_orders(Action.RUN)
            self._restore(orders)
            self._run_command(orders)
            end = _End(Stage.SUCCEEDED, "the command exited with code 0", 0)
        except _End as ended:
            end = ended
        except Superseded:
            end = _End(Stage.STOPPED, "the job was taken from this machine")
        except (NewerFormat, BadInput) as error:
            end = _End(Stage.FAILED, str(error))
        except Exception as error:
            traceback.print_exc()
            end = _End(Stage.BROKEN, f"the agent failed: {type(error).__name__}: {error}")
        for process in self._processes:
            process.kill()
            process.drain()
        lines = self._link.log.last_lines if end.stage is Stage.FAILED else ()
        self._link.close(
            Status(end.stage, 0.0, detail=end.detail, exit_code=end.exit_code, last_lines=lines)
        )
        return end.stage

    def _pull(self) -> None:
        puller = Puller(self._store, self._boot.mailbox.pulls, self._disk.scratch)
        puller.serve(self._link.is_waiting, min(1.0, self._boot.heartbeat_seconds / 2))

    def _await_orders(self, *actions: Action) -> Orders:
        while True:
            orders = self._link.orders
            self._end_if_asked()
            if orders and orders.action in actions:
                return orders
            time.sleep(_TICK_SECONDS)

    def _prepare(self, program: Program) -> None:
        self._make_directories()
        self._unless_stopped(lambda: self._read_secrets(program))
        if workdir := program.workdir:
            self._unless_stopped(lambda: restore_snapshot(self._store, workdir, self._disk.code))
        self._disk.code.mkdir(exist_ok=True)
        if program.setup:
            setup = self._start("setup", program.setup, program)
            if reason := self._supervise(setup):
                raise _End(Stage.STOPPED, reason)
            if setup.exit_code:
                raise _failure("setup", setup)
            if setup.is_gone():
                setup.drain()

    def _read_secrets(self, program: Program) -> None:
        self._secrets = read_secrets(self._store, self._boot.mailbox.secrets, program.secrets)
        self._link.log.mask = Mask(self._secrets.values())

    def _restore(self, orders: Orders) -> None:
        disk, checkpoint = self._disk, orders.restore
        try:
            self._unless_stopped(
                lambda: download_inputs(self._store, orders.program.inputs, disk.inputs),
                lambda: checkpoint and self._publisher.restore(checkpoint, disk),
            )
        except Corrupt as error:
            raise _End(Stage.CORRUPT, str(error)) from None
        self._make_directories()

    def _run_command(self, orders: Orders) -> None:
        link = self._link
        saver = Saver(self._disk, self._publisher, link, self._boot.heartbeat_seconds)
        self._end_if_asked()
        progress = Progress(self._disk.progress_file, orders.restore, time.time(), orders.speed)
        job = self._start("command", orders.program.argv, orders.program)
        link.progress = progress
        link.enter(Stage.RUNNING)
        saver.start(job, progress)
        try:
            if reason := self._supervise(job):
                link.enter(Stage.STOPPING)
                ending = self._stop(job, saver)
                progress.ended_at = time.time()
                self._save_last(saver, ending)
                raise _End(Stage.STOPPED, reason)
        finally:
            saver.abandon()
        progress.ended_at = time.time()
        self._end_stragglers(job, saver)
        progress.sample()
        if job.exit_code:
            self._save_last(saver, Ending.FAILED if job.exit_code > 0 else Ending.ABRUPT)
            raise _failure("command", job)
        results = self._boot.mailbox.results
        self._before_the_end(saver.wait)
        self._before_the_end(lambda: upload_results(self._store, results, self._disk))

    def _supervise(self, process: Process) -> str | None:
        """Wait until it ends by itself, or return why it must be stopped."""
        while process.is_running():
            self._check_pulls()
            if (reason := self._link.reason_to_stop()) and process.is_running():
                return reason
            time.sleep(_TICK_SECONDS)
        if process.exit_code:
            # A machine that is shutting down may kill the job just before we hear of it.
            time.sleep(2 * NOTICE_POLL_SECONDS)
            if self._link.notice:
                return self._link.reason_to_stop()
        return None

    def _stop(self, job: Process, saver: Saver) -> Ending:
        link = self._link
        if job.is_running() and not link.superseded.is_set():
            job.terminate(saver.before_signal)
            kill_at = time.monotonic() + (link.orders.grace_seconds if link.orders else 0.0)
            while time.monotonic() < kill_at and not link.superseded.is_set():
                if job.wait(_TICK_SECONDS):
                    crashed = (job.exit_code or 0) < 0 and job.exit_code != -signal.SIGTERM
                    return Ending.ABRUPT if crashed else Ending.ASKED
            link.log.say("The job has not exited since SIGTERM, and is being killed.")
        job.kill(saver.before_signal)
        return Ending.ABRUPT

    def _end_stragglers(self, job: Process, saver: Saver) -> None:
        # One may be a `tee` with lines still to write, so they get a moment first.
        if not job.wait(0.5):
            job.terminate(saver.before_signal)
            if not job.wait(_STRAGGLER_SECONDS):
                job.kill(saver.before_signal)

    def _save_last(self, saver: Saver, ending: Ending) -> None:
        if self._link.superseded.is_set():
            return
        try:
            self._before_the_end(lambda: saver.finish(ending))
        except Exception as error:  # How the job ended matters more than this.
            self._link.warn("save", f"the last checkpoint was not saved: {error}")

    def _start(self, name: str, argv: Sequence[str], program: Program) -> Process:
        ours = job_variables(self._boot, self._disk)
        env = {**os.environ, "PYTHONUNBUFFERED": "1", **program.env, **self._secrets, **ours}
        env["PWD"] = str(self._disk.code)
        try:
            process = Process(expand(argv, ours), env, self._disk.code, self._link.log)
        except (OSError, ValueError) as error:
            code = 127 if isinstance(error, FileNotFoundError) else 126  # As a shell would.
            raise _End(Stage.FAILED, f"the {name} could not start: {error}", code) from None
        self._processes.append(process)
        return process

    def _make_directories(self) -> None:
        for folder in (self._disk.checkpoint, self._disk.output, self._disk.inputs):
            folder.mkdir(parents=True, exist_ok=True)

    def _check_pulls(self) -> None:
        if self._pulling.done() and (error := self._pulling.exception()):
            raise _End(Stage.BROKEN, f"data could not be brought from the other cloud: {error}")

    def _end_if_asked(self) -> None:
        self._check_pulls()
        if reason := self._link.reason_to_stop():
            raise _End(Stage.STOPPED, reason)

    def _unless_stopped(self, *actions: Callable[[], object]) -> None:
        """Do them side by side."""
        running = {in_background(action) for action in actions}
        while running:
            done, running = wait(running, _TICK_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            self._end_if_asked()

    def _before_the_end(self, action: Callable[[], object]) -> None:
        """Finish an upload even if asked to stop, but never let it keep the machine for ever."""
        future = in_background(action)
        while not wait([future], _TICK_SECONDS).done:
            if self._link.superseded.is_set():
                raise Superseded
            if time.time() > self._link.expires_at + OVERTIME_SECONDS:
                raise TimeoutError("the machine is past its time limit")
        future.result()


def _failure(name: str, process: Process) -> _End:
    code = process.exit_code or 0
    if code > 0:
        return _End(Stage.FAILED, f"the {name} exited with code {code}", code)
    cause = f"signal {-code}"
    with contextlib.suppress(ValueError):
        cause = signal.Signals(-code).name
    return _End(Stage.FAILED, f"the {name} was killed by {cause}", 128 - code)
