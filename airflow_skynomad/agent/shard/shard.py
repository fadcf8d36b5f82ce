"""Runs a shard's command on one machine, until every input file is done or given up on."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.protocol import Boot, Orders, ShardRules, Stage
from airflow_skynomad.agent.run.activity import Activity
from airflow_skynomad.agent.run.job import Job, failure
from airflow_skynomad.agent.run.progress import Progress
from airflow_skynomad.agent.run.quiet import Quiet
from airflow_skynomad.agent.run.strays import printable
from airflow_skynomad.agent.shard.finished import is_log
from airflow_skynomad.agent.shard.kept import Kept
from airflow_skynomad.agent.shard.records import (
    FILES_INPUT,
    NAMED,
    UNNAMED,
    Assignment,
    Report,
    SetAside,
    pack,
    unpack,
)
from airflow_skynomad.agent.shard.run import Run
from airflow_skynomad.agent.shard.triage import Triage
from airflow_skynomad.agent.waits import TICK_SECONDS, Waits
from airflow_skynomad.checkpoints.head import Checkpoint, FileCount, Superseded
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.results import upload_results
from airflow_skynomad.checkpoints.store import Store

LINES_KEPT, LINE_CHARACTERS = 5, 300
"""This much of the command's last output is recorded with a file that is given up on."""
STALLED_FILES = 20
"""Without `stall_timeout`, a command may be silent for as long as this many files should take."""
_REST_FACTOR = 30
"""After a scan of the outputs, the next one waits this many times as long as that one took."""
_HELD_UP_LOOKS = 50
_STRAGGLER_SECONDS = 60.0


class Shard:
    """Runs and restarts a shard's command, saves its finished results, and uploads them."""

    def __init__(self, store: Store, boot: Boot, disk: Disk, link: Link, waits: Waits) -> None:
        self._store, self._boot, self._disk = store, boot, disk
        self._link, self._waits = link, waits
        self._kept = Kept(store, boot.mailbox, disk.kept)
        self._saving: Future[None] | None = None
        self._save_at = 0.0

    def restore(self, checkpoint: Checkpoint | None) -> None:
        """Fetch the results so far and the list of files, or raise `Corrupt`."""
        report = self._kept.restore(checkpoint)
        assigned = decode(Assignment, self._store.get(self._boot.mailbox.assignment))
        self._done = unpack(report.done) | unpack(assigned.done)
        self._set_aside = {each.index: each for each in report.set_aside}
        self._failures = {int(index): count for index, count in report.failures.items()}
        self._runs, self._saved = report.runs, report
        self._paths = {
            index: path
            for path, index in assigned.pending.items()
            if index not in self._done and index not in self._set_aside
        }
        self._link.outputs = self._kept.outputs

    def work(self, orders: Orders, start: Callable[[], Job]) -> None:
        """Process all the files and upload the results, or raise `End`.

        `start` starts the command, and is called again after each failure.
        """
        assert orders.program.shard
        link, rules = self._link, orders.program.shard
        self._orders, self._rules = orders, rules
        self._sizes = self._find_files()
        triage = self._triage(rules)
        self._quiet, given = Quiet(now := time.time()), self._disk.scan(self._disk.output)
        self._progress = link.progress = Progress(
            self._disk.files_fraction, orders.restore, now, orders.speed, self._quiet
        )
        self._finished_at = now
        link.gpus.start(self._boot.heartbeat_seconds)
        link.enter(Stage.RUNNING)
        try:
            while indexes := triage.next_run():
                self._waits.end_if_asked()
                self._runs += 1
                self._kept.begin_run(self._runs)
                run = Run(self._disk, {self._paths[i]: i for i in indexes}, self._kept, given)
                self._judge(triage, indexes, run, self._watch(run, start))
        finally:
            self._progress.ended_at = time.time()
            self._save_last()
        self._waits.before_the_end(self._upload_results)

    def _find_files(self) -> dict[int, int]:
        """Return the size of each input file that has arrived, and give up on the others."""
        sizes, folder = {}, self._disk.inputs / FILES_INPUT
        for index, path in self._paths.items():
            try:
                sizes[index] = (folder / path).stat().st_size
            except FileNotFoundError:
                self._give_up(index, "it was no longer at its source", ())
        return sizes

    def _triage(self, rules: ShardRules) -> Triage:
        triage = Triage(
            sorted(self._sizes),
            self._failures,
            known_bad=unpack(rules.known_bad),
            has_worked=bool(self._done),
            tolerance=rules.max_failed_files,
        )
        self._failures = triage.failures
        return triage

    def _watch(self, run: Run, start: Callable[[], Job]) -> End | None:
        """Run the command once, and return how it failed, or None if it exited 0."""
        link, patience = self._link, self._silence_allowed()
        activity = link.activity = Activity(
            self._disk, link.log, self._boot, self._orders, link.gpus
        )
        activity.quiet = self._quiet
        self._quiet.stirred(time.time())
        job, stop, look_at, held_up = start(), None, 0.0, 0
        with activity.watching(job):
            while job.is_running() and not (stop := self._waits.reason_to_stop()):
                if self._is_stalled(patience):
                    break
                run.follow()
                if not self._is_saving() and (began := time.monotonic()) >= look_at:
                    self._look(run, job)
                    look_at = time.monotonic() + _REST_FACTOR * (time.monotonic() - began)
                    held_up = held_up + 1 if run.held_up_by else 0
                    self._advise(run, held_up)
                    self._save_if_due()
                run.wait(TICK_SECONDS)
        has_exited, silence = not job.is_running(), self._quiet.seconds
        stop = stop or (self._waits.for_exit(job) if has_exited else None)
        self._end(run, job, has_exited)
        if stop:
            raise End(Stage.STOPPED, stop)
        self._lines = tuple(link.log.mask.text(job.last_output).splitlines()[-LINES_KEPT:])
        if not has_exited:
            return End(Stage.FAILED, f"the command showed no progress for {silence:.0f} s")
        if job.exit_code:
            link.gpus.after_a_failure(job.last_output)
        return failure("command", job) if job.exit_code else None

    def _end(self, run: Run, job: Job, has_exited: bool) -> None:
        """End the command, and keep the results that are complete.

        SIGTERM is not sent, since a script that caught it could mark a file that is not done.
        """
        self._waits.before_the_end(self._await_save)
        has_succeeded = has_exited and not job.exit_code
        give_up_at = time.monotonic() + _STRAGGLER_SECONDS
        while has_succeeded and self._is_writing(job) and time.monotonic() < give_up_at:
            time.sleep(TICK_SECONDS)
        is_whole = has_succeeded and not self._is_writing(job)
        self._look(run, job)
        job.kill()
        job.drain()
        run.end(job, has_succeeded=is_whole)
        self._count(run)

    def _is_writing(self, job: Job) -> bool:
        return not all(map(is_log, job.writing(self._disk.output)))

    def _judge(self, triage: Triage, indexes: list[int], run: Run, failed: End | None) -> None:
        """Retry or give up on the file that a run failed on, or raise `End` if none is to blame."""
        log = self._link.log
        self._waits.end_if_asked()
        self._disk.check_reachable()
        if failed and len(run.marked) == len(indexes):
            raise End(Stage.FAILED, f"after its last file, {failed.detail}", failed.exit_code)
        if not failed and run.marked != run.finished:
            raise End(Stage.FAILED, f"the command exited while {run.held_up_by} was being written")
        why = failed.detail if failed else "the command exited 0 without marking it done"
        if triage.ended(run.marked, run.finished, has_failed=bool(failed)):
            self._give_up(indexes[0], why, self._lines)
        elif triage.is_broken:
            raise _broken(failed, run)
        elif failed or not run.marked:
            first = printable(self._paths[next(i for i in indexes if i not in run.marked)])
            log.say(f"At {first}, {why}. The file will be tried again.")
        self._count(run)

    def _give_up(self, index: int, why: str, lines: tuple[str, ...]) -> None:
        name, why = self._paths[index], self._link.log.mask.text(why)
        lines = tuple(line[:LINE_CHARACTERS] for line in lines)
        self._set_aside[index] = SetAside(index, name, why, lines)
        self._link.log.say(f"{printable(name)} is set aside: {why}.")

    def _silence_allowed(self) -> float:
        if self._orders.stall_timeout_seconds is not None:
            return self._orders.stall_timeout_seconds
        sizes = self._sizes.values()
        largest = max(1.0, max(sizes) * len(sizes) / max(1, sum(sizes)))
        return max(self._orders.stall_seconds, STALLED_FILES * largest * self._rules.file_seconds)

    def _is_stalled(self, patience: float) -> bool:
        orders, quiet = self._orders, self._quiet
        most_idle = max(orders.stall_seconds, STALLED_FILES * self._rules.file_seconds)
        is_idle = orders.stall_timeout_seconds is None and quiet.idle_seconds >= most_idle
        return is_idle or quiet.seconds >= patience

    def _look(self, run: Run, job: Job) -> None:
        try:
            run.look(job)
        except FileNotFoundError:  # The script has just moved an output.
            return
        self._count(run)

    def _count(self, run: Run) -> None:
        if not run.finished <= self._done:
            self._done |= run.finished
            self._finished_at = time.time()
        self._disk.files_fraction.write_text(str(self._fraction(self._done | run.marked)))
        self._progress.sample()

    def _fraction(self, done: set[int]) -> float:
        rules = self._rules
        return 1 - (rules.files - len(done) - len(self._set_aside)) / max(1, rules.files_left)

    def _advise(self, run: Run, held_up: int) -> None:
        if run.unknown_line is not None:
            self._link.warn("marks", _about_unknown(run.unknown_line))
        advice = (
            f"no more files count as saved while {printable(run.held_up_by or '')} is being "
            "written. Close each output before marking its file done, or name it after that file"
        )
        self._link.warn("held up", advice if held_up >= _HELD_UP_LOOKS else None)

    def _report(self) -> Report:
        failures = {str(index): count for index, count in self._failures.items()}
        return Report(pack(self._done), tuple(self._set_aside.values()), failures, self._runs)

    def _new_save(self) -> Callable[[], None] | None:
        """Return a function that publishes the current state, or None if nothing has changed."""
        report, done = self._report(), self._done
        if replace(report, runs=0) == replace(self._saved, runs=0):
            return None
        left = sum(size for index, size in self._sizes.items() if index not in done)
        count = FileCount(report.done, len(done), len(self._set_aside), left)
        work_seconds = self._progress.work_seconds(self._finished_at)
        return partial(self._save, report, count, work_seconds, self._fraction(done))

    def _save(self, report: Report, count: FileCount, work_seconds: float, fraction: float) -> None:
        try:
            self._kept.save(report, count, work_seconds, fraction)
        except Superseded:
            self._link.superseded.set()
        except Exception as error:  # A bucket that is out of reach must not end the job.
            self._link.warn("save", f"finished files are not being saved: {error}")
        else:
            self._saved = report
            self._link.warn("save", None)

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._save_at and (save := self._new_save()):
            self._save_at = time.monotonic() + self._boot.heartbeat_seconds
            self._saving = in_background(save)

    def _is_saving(self) -> bool:
        return self._saving is not None and not self._saving.done()

    def _await_save(self) -> None:
        if self._saving:
            self._saving.result()

    def _save_last(self) -> None:
        if not self._link.superseded.is_set():
            self._waits.before_the_end(self._await_save)
            if save := self._new_save():
                self._waits.before_the_end(save)

    def _upload_results(self) -> None:
        mailbox, unnamed = self._boot.mailbox, self._kept.results(UNNAMED)
        report = replace(self._report(), unnamed=tuple(unnamed))
        self._store.put(mailbox.shard_report, encode(report))
        files = self._kept.results(NAMED) | unnamed
        upload_results(self._store, files, mailbox.results, mailbox.result_list(0), 1)


def _broken(failed: End | None, run: Run) -> End:
    cause = "The command itself seems to be at fault, since it does so on every file that was tried"
    if failed:
        return End(Stage.FAILED, f"{failed.detail}. {cause}", failed.exit_code)
    advice = "Append each path from $SKYNOMAD_FILES to $SKYNOMAD_DONE_FILE once it is done"
    if run.unknown_line is not None:
        advice = _about_unknown(run.unknown_line)
    return End(Stage.FAILED, f"the command exited 0 and marked no file done. {cause}. {advice}")


def _about_unknown(line: str) -> str:
    return (
        f"$SKYNOMAD_DONE_FILE has {printable(line[:LINE_CHARACTERS])}, which is no line of "
        "$SKYNOMAD_FILES. Append each path just as it is given there"
    )
