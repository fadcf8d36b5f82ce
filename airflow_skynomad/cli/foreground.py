"""This module runs one job in a terminal, shows its output and progress, and handles signals."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import signal
import sys
from collections.abc import Coroutine, Iterator
from pathlib import Path
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from airflow_skynomad.cli.output import note, printable_line
from airflow_skynomad.operators.submission import Submission
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, Result
from airflow_skynomad.scheduler.loop import OnStep
from airflow_skynomad.scheduler.report.summary import job_state
from airflow_skynomad.scheduler.report.task_log import OUTPUT_LINE, usd
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.progress import progress
from airflow_skynomad.scheduler.state.tries import has_succeeded
from airflow_skynomad.signals import calling_on

T = TypeVar("T")

_REASON = "it was interrupted"


class _Interrupted(Exception):
    """This error means that a signal arrived before the awaited step had finished."""


class _Signals:
    """This class lets a signal interrupt the current step, so that a more forceful one can run."""

    def __init__(self) -> None:
        self.first: int | None = None
        self._heard, self._is_gentle = asyncio.Event(), False

    def hear(self, number: int) -> None:
        self.first = self.first or number
        if self._is_gentle:
            self._is_gentle = False
            _tell(
                "Stopping. The job may save first. Press Ctrl-C again to end its machine at once."
            )
        else:
            self._heard.set()

    def why_stop(self) -> str | None:
        return _REASON if self.first else None

    async def unless_interrupted(
        self, step: Coroutine[Any, Any, T], *, is_gentle: bool = False
    ) -> T:
        """Return the step's result, or cancel it and raise `_Interrupted` when a signal arrives.

        With `is_gentle`, the first signal only asks the job to stop, and the second cancels the
        step.
        """
        self._is_gentle = is_gentle
        task, hearing = asyncio.create_task(step), asyncio.create_task(self._heard.wait())
        await asyncio.wait([task, hearing], return_when=asyncio.FIRST_COMPLETED)
        hearing.cancel()
        if task.cancel():
            self._heard.clear()
            await asyncio.wait([task])
            raise _Interrupted
        return task.result()


async def run_in_foreground(
    ready: Submission, due: Deadline, workdir: Path | None
) -> tuple[int, bool]:
    """Run a job to its end. Return the exit code, and whether it left a checkpoint to resume."""
    signals, world = _Signals(), ready.world
    heard = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    with calling_on(signals.hear, *heard), _showing_log(signals), _progress_bar() as on_step:
        submitting = api.submit(
            world,
            ready.job,
            ready.spec,
            deadline=lambda _: due,
            attempt=ready.attempt,
            workdir=workdir,
        )
        try:
            ticket = await signals.unless_interrupted(submitting)
        except _Interrupted:
            return 128 + (signals.first or 0), False
        try:
            with contextlib.suppress(_Interrupted):
                driving = api.drive(world, ticket, on_step=on_step, why_stop=signals.why_stop)
                await signals.unless_interrupted(driving, is_gentle=True)
        finally:
            try:
                await signals.unless_interrupted(api.cancel(world, ticket, _REASON))
            except _Interrupted:
                _tell("The machine may still be running. `skynomad cleanup --delete` ends it.")
        found = await world.journals.load(ticket.job)
        if not (found and found[0].claim == ticket.claim):
            _tell("Another run of this name has taken the job over.")
            return 1, False
        journal = found[0]
        if journal.verdict and journal.verdict.result is Result.FAILED and not journal.exit_code:
            _tell(*journal.verdict.message.split("\n")[1:])  # The summary has the first line.
        return _exit_code(journal, signals.first), bool(journal.saved) and not has_succeeded(
            journal
        )


def _exit_code(journal: Journal, signal_number: int | None) -> int:
    if has_succeeded(journal) and journal.is_done:
        return 0
    if code := journal.exit_code:
        return code if code > 0 else 128 - code
    return 128 + signal_number if signal_number else 1


def _tell(*lines: str) -> None:
    """Print lines to stderr. Errors are ignored, so a closed terminal cannot prevent clean-up."""
    with contextlib.suppress(OSError):
        for line in lines:
            note(line)


class _Terminal(logging.Handler):
    """This log handler prints the job's output to stdout, and SkyNomad's messages to stderr."""

    def __init__(self, signals: _Signals) -> None:
        super().__init__()
        self._signals, self._is_piped_away = signals, False

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.msg != OUTPUT_LINE:
            return _tell(*text.split("\n"))
        if (line := text.removeprefix("| ")).startswith("[skynomad] "):
            return _tell(line.removeprefix("[skynomad] "))
        try:
            print(printable_line(line), flush=True)
        except OSError:
            if not self._is_piped_away:
                self._is_piped_away = True
                self._signals.hear(signal.SIGPIPE)


@contextlib.contextmanager
def _showing_log(signals: _Signals) -> Iterator[None]:
    log = logging.getLogger("airflow_skynomad")
    before = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [_Terminal(signals)], False
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.handlers, log.propagate = before[:2]
        log.setLevel(before[2])


@contextlib.contextmanager
def _progress_bar() -> Iterator[OnStep]:
    """Yield a callback that updates a progress bar. The bar is shown only on a terminal."""
    bar = Progress(
        BarColumn(bar_width=20),
        TextColumn("{task.description}", markup=False),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        disable=not sys.stderr.isatty(),
    )
    line = bar.add_task("submitting", total=1.0)

    async def on_step(journal: Journal) -> None:
        work, launch = progress(journal), journal.current
        done, saved = (
            each / work.total_seconds for each in (work.done_seconds, work.saved_seconds)
        )
        place = (
            f" in {launch.zone.name} on {(launch.capacity or launch.mode).label}" if launch else ""
        )
        text = f"{done:.0%} done, {saved:.0%} saved, {usd(journal.spent_usd)}, {job_state(journal)}"
        bar.update(line, completed=done, description=text + place)

    bar.start()
    try:
        yield on_step
    finally:
        with contextlib.suppress(OSError):
            if not bar.disable:
                bar.stop()
