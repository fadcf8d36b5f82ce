"""Watches the checkpoint directory while the job runs, and publishes each snapshot when due."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

from airflow_skynomad.agent import names
from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.disk import CHECKPOINT, COMMITS, Disk
from airflow_skynomad.agent.limits import too_many_files
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.run.process import Process
from airflow_skynomad.agent.run.progress import Progress
from airflow_skynomad.agent.run.strays import listed
from airflow_skynomad.agent.snapshot import advice
from airflow_skynomad.agent.snapshot.capture import Capture
from airflow_skynomad.agent.snapshot.commit_pipe import CommitPipe
from airflow_skynomad.agent.snapshot.commits import Commits
from airflow_skynomad.agent.snapshot.doubts import Doubt
from airflow_skynomad.agent.snapshot.history import QUIET_SECONDS
from airflow_skynomad.agent.snapshot.instants import Ending, Ready, choose
from airflow_skynomad.agent.snapshot.publisher import Publisher
from airflow_skynomad.agent.snapshot.save_requests import SaveRequests
from airflow_skynomad.agent.snapshot.scans import Scan, Tails, modified_ns
from airflow_skynomad.agent.snapshot.snapshotter import Snapshotter
from airflow_skynomad.agent.snapshot.tracker import Tracker
from airflow_skynomad.agent.snapshot.work import outputs_are_saves
from airflow_skynomad.checkpoints.head import Superseded
from airflow_skynomad.checkpoints.tree import Tree

_COMMIT_POLL_SECONDS = 0.05
_DYING_SECONDS = 0.1
_SCANS_AFTER_FAILURE = 10
_UNFINISHED_NAMED = 10
"""While the job runs, the log names at most this many kinds of file that snapshots left out."""
_PREFIX = f"{CHECKPOINT}/"


class _Taken(NamedTuple):
    capture: Capture
    ready: Ready


class Saver:
    """Scans, captures and uploads the job's state in a background thread.

    Create it before the job starts, because what is on disk then is taken as already saved.
    """

    def __init__(self, disk: Disk, publisher: Publisher, link: Link, heartbeat: float) -> None:
        self._disk, self._publisher, self._link = disk, publisher, link
        self._interval, self._upload_gap = min(1.0, heartbeat / 2), heartbeat / 2
        self._job: Process | None = None
        self._scanned: Tree = {}
        self._tails = Tails(disk.checkpoint)
        start = self._tails.compare(self._scan())
        restored = link.orders and link.orders.restore
        self._is_clean = restored.is_clean if restored else True
        counts_outputs = bool(link.orders and outputs_are_saves(link.orders.program))
        self._tracker = Tracker(start, self._is_clean, counts_outputs)
        self._temporaries = self._tracker.history.temporaries
        self._commits = Commits(self._tracker, COMMITS in publisher.latest.tree)
        self._pipe = CommitPipe(disk.commit_pipe)
        self._signals: list[Scan] = []
        self._ending: Ending | None = None
        self._done = threading.Event()
        self._upload: tuple[_Taken, Future[bool]] | None = None
        self._next: _Taken | None = None
        """A captured commit that is waiting for the current upload to end."""
        self._published = start.tree
        self._overwritten: set[str] = set()
        """The name patterns of files that the job overwrites in place, which cannot be linked."""
        self._saved_at, self._captured_at, self._rest_until = 0.0, start.at, -math.inf
        self._is_urgent = False
        self._named: set[str] = set()

    def start(self, job: Process, progress: Progress) -> None:
        """Start saving the state of a job that has just been started."""
        self._job, self._progress = job, progress
        self._snapshotter = Snapshotter(
            self._disk, job, self._publisher, self._temporaries.is_staged
        )
        self._publisher.watch(job)
        self._watching = in_background(self._watch)

    def before_signal(self) -> None:
        """Record the state of the files just before a signal. Call this while the job is frozen."""
        self._signals.append(self._scan())
        self._is_urgent = True

    def abandon(self) -> None:
        """Stop watching, without waiting for the uploads under way."""
        self._done.set()

    def wait(self) -> None:
        """Stop watching and wait for the uploads under way, after which nothing is published."""
        self._done.set()
        self._watching.result()
        with contextlib.suppress(Exception):
            self._drain()

    def finish(self, ending: Ending) -> None:
        """Publish what the job left when it ended, unless that looks like half a save."""
        self.wait()
        self._step(ending)
        self._drain()

    def _watch(self) -> None:
        next_scan_at = rested_at = 0.0
        changes, link = 0, self._link
        requests = SaveRequests(self._disk.save_file, time.monotonic())
        while not self._done.wait(_COMMIT_POLL_SECONDS):
            now = time.monotonic()
            with contextlib.suppress(OSError):  # A full disk is reported below.
                requests.tend(now, link.orders.save_every_seconds if link.orders else None)
            link.save_seconds = requests.save_seconds
            with self._pipe.reader() as is_awaited:
                has_committed = modified_ns(self._disk.commit_file) != self._commits.seen_ns
                has_written = self._publisher.changes != changes and now >= rested_at
                if (
                    now >= next_scan_at
                    or is_awaited
                    or has_committed
                    or has_written
                    or self._is_urgent
                ):
                    self._is_urgent, changes = False, self._publisher.changes
                    cpu = time.thread_time()
                    try:
                        self._step(None, is_awaited)
                    except Exception as error:  # A full disk or a lost bucket must not end the job.
                        link.warn("save", f"checkpoints are not being saved: {error}")
                    # However many files there are, scanning takes a tenth of a core at most.
                    rested_at = now + min(10 * (time.thread_time() - cpu), QUIET_SECONDS / 6)
                    next_scan_at = max(now + self._interval, rested_at)

    def _scan(self) -> Scan:
        # Open files are listed last. One that was finished in between has changed since the scan,
        # which a capture notices.
        at, commit_ns = time.time(), modified_ns(self._disk.commit_file)
        self._scanned = self._disk.scan(self._disk.checkpoint, like=self._scanned)
        writing = self._job.writing(self._disk.checkpoint) if self._job else frozenset()
        tree = self._publisher.borrowed.own(self._scanned, _PREFIX)
        return Scan(at, tree, writing, commit_ns=commit_ns)

    def _judge(self, seen: Scan, ending: Ending | None) -> Ready | Doubt:
        self._tracker.observe(self._tails.compare(seen))
        self._commits.observe()
        for frozen in self._signals:
            self._tracker.signalled(frozen)
        self._ending = ending
        if self._commits.are_used:
            return self._commits.choose(ending)
        return choose(self._tracker, ending)

    def _step(self, ending: Ending | None, is_awaited: bool = False) -> None:
        """Scan once, and take a snapshot if one is due. `is_awaited` means a commit by pipe."""
        if is_awaited:
            self._disk.commit_file.touch()
        self._progress.sample()
        seen = self._scan()
        # The gang must hear of a save that has only begun.
        kept = {p: n for p, n in seen.tree.items() if not self._temporaries.may_be_temporary(p)}
        self._publisher.marks(kept, self._publisher.counts())
        verdict = self._judge(seen, ending)
        if is_awaited:  # Whatever else still writes, this is the instant that the job asks for.
            verdict = Ready(seen.tree, seen.at, is_commit=True)
        elif ending is Ending.SUCCEEDED:  # All that it has left is finished.
            verdict = Ready(seen.tree, seen.at)
        self._link.warn("commits", advice.about_commits(self._commits, self._tracker))
        self._collect_upload()
        if isinstance(verdict, Doubt):
            if ending:
                self._link.log.say(
                    f"The last changes were not saved: {verdict.path} {verdict.reason}."
                )
        elif is_awaited or self._is_due(verdict, seen.at, ending):
            self._capture(verdict, seen, ending, is_awaited)
        elif verdict.saved_at is not None and not (verdict.doubt or self._commits.are_used):
            self._tracker.restart_wait(seen.at)  # We let a clean instant pass, not the job.

    def _is_due(self, ready: Ready, now: float, ending: Ending | None) -> bool:
        if ending:
            return True
        if self._upload and not ready.is_commit:
            return False
        if self._signals and ready.saved_at is not None:
            return True
        if time.monotonic() < self._rest_until:
            return False
        if ready.is_commit:
            return True
        if ready.saved_at is None:  # Logs and outputs alone are worth a snapshot now and then.
            # A database's log may hold state, and a save that begins could hold it back for 70 s.
            is_sooner = self._tracker.may_have_unsaved_state()
            return now - self._captured_at >= QUIET_SECONDS / (4 if is_sooner else 1)
        return self._publisher.seconds_since_save(now, self._captured_at) >= self._upload_gap

    def _capture(self, ready: Ready, seen: Scan, ending: Ending | None, is_awaited: bool) -> None:
        def judge(instant: Scan) -> Ready | None:
            verdict = ready if ending else self._judge(instant, None)
            if is_awaited:
                return replace(ready, tree=instant.tree)
            return verdict if isinstance(verdict, Ready) and not verdict.is_commit else None

        def may_link(path: str) -> bool:
            return bool(ending) or not (is_awaited or names.shape_of(path) in self._overwritten)

        capture = Capture(self._disk.state, self._stored(), may_link, self._is_text_log)
        try:
            final = self._snapshotter.take(capture, ready, seen, judge)
        except Exception:
            # On a nearly full disk, our copies take the space that the job needs.
            capture.discard()
            self._rest(_SCANS_AFTER_FAILURE * self._interval)
            raise
        self._rest(0.0, is_routine=not ready.is_commit)
        if final is None:
            capture.discard()
            if ready.is_commit:
                self._commits.miss()
            return
        self._captured_at = self._tracker.history.scan.at
        if not ending:
            self._link.warn("instant", advice.about_instant(final, self._tracker))
        self._link.warn("files", too_many_files(sum(n.is_file for n in capture.tree.values())))
        self._name_unfinished(final, ending)
        self._tracker.taken(final.tree)
        self._commits.taken()
        if self._next:
            self._next.capture.discard()
        self._next = _Taken(capture, final)
        self._collect_upload()

    def _name_unfinished(self, ready: Ready, ending: Ending | None) -> None:
        shapes = set(map(names.shape_of, ready.unfinished))
        is_news = shapes - self._named and len(self._named) < _UNFINISHED_NAMED
        if shapes and (ending or is_news):
            self._named |= shapes
            self._link.log.say(
                f"{'The last' if ending else 'A'} snapshot leaves out what the job had not "
                f"finished writing: {listed(ready.unfinished)}."
            )

    def _rest(self, seconds: float, is_routine: bool = True) -> None:
        """Put off the next snapshot by `seconds`, or longer if the last one paused the job."""
        paused = self._snapshotter.paused_seconds
        if is_routine:
            self._link.warn("pause", advice.about_pause(self._snapshotter.copying_seconds))
            seconds = max(seconds, advice.rest_after(paused))
        self._rest_until = time.monotonic() + seconds

    def _stored(self) -> Tree:
        """Return the files that will be in the bucket however the current upload ends."""
        stored = self._publisher.latest.tree
        if not self._upload:
            return stored
        coming = self._upload[0].capture.tree
        return {path: node for path, node in stored.items() if coming.get(path) == node}

    def _is_text_log(self, path: str) -> bool:
        version = self._tracker.history.files.get(path.removeprefix(_PREFIX))
        return bool(version and version.is_log and 0 < version.appends == version.changes)

    def _collect_upload(self) -> None:
        """Record the result of an upload that has ended, and start the next one."""
        if self._upload and self._upload[1].done():
            (taken, future), self._upload = self._upload, None
            if not future.exception() and future.result():
                self._published = taken.ready.tree
            elif not self._next:
                self._tracker.lost(self._published)
                self._commits.waiting = taken.ready.tree if taken.ready.is_commit else None
            if error := future.exception():
                self._rest(_SCANS_AFTER_FAILURE * self._interval)
                self._link.warn("save", f"checkpoints are not being saved: {error}")
        if self._next and not self._upload:
            taken, self._next = self._next, None
            self._upload = taken, in_background(lambda: self._publish(*taken))

    def _drain(self) -> None:
        while self._upload or self._next:
            if self._upload:
                self._upload[1].exception()
            self._collect_upload()

    def _publish(self, capture: Capture, ready: Ready) -> bool:
        """Upload a snapshot unless it has nothing new, and return whether it is published."""
        at, progress = max(self._saved_at, ready.saved_at or 0.0), self._progress
        try:
            if not self._publisher.is_news(capture):
                return True
            if not (ready.is_commit or self._signals or self._ending):
                # A job that dies closes its files unfinished, a moment before we see it exit.
                time.sleep(_DYING_SECONDS)
                if self._job and not (self._job.is_running() or self._signals):
                    return False
            if ready.saved_at is None:  # Only logs are new, so an unclean save stays unclean.
                capture.is_clean &= self._is_clean
            if not self._publisher.save(capture, progress.work_seconds(at), progress.fraction(at)):
                self._overwritten.update(map(names.shape_of, capture.overwritten()))
                return False
        except Superseded:
            self._link.superseded.set()
            return False
        finally:
            capture.discard()
        self._saved_at, self._is_clean = at, capture.is_clean
        self._link.warn("save", None)
        return True
