"""This module runs a command, and tracks and signals every process that it starts."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from pathlib import Path

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.run import proc
from airflow_skynomad.agent.run.proc import HAS_PROC, Entry, OpenFiles, process_table

_STOPPING_SECONDS = 1.0
_started: dict[int, Process] = {}
"""These are our commands, by process ID. `Popen` collects their exit codes, so we must not."""


class Process:
    """This runs a command, logs its output, and can pause or end its whole process tree."""

    def __init__(self, argv: Sequence[str], env: Mapping[str, str], cwd: Path, log: Log) -> None:
        self._log = log
        self._known: dict[int, Entry] = {}
        self._told: set[int] = set()
        """These are the processes to which we sent SIGTERM."""
        self._bystanders: set[int] = set()
        """These are the processes that we did not signal and that have no handler for SIGTERM.

        One that is still alive has therefore not been passed the signal either.
        """
        self._leader = subprocess.Popen(
            argv,
            env=env,
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        self._session: int | None = self._leader.pid
        self._adopter: int | None = os.getpid()
        """The command's orphans become children of this process."""
        self._born = process_table()[self._leader.pid].born if HAS_PROC else 0
        self.exited_at: float | None = None
        self._gone = False
        self._freezing = threading.Lock()
        self._earlier = [each for each in _started.values() if not each._gone]
        """This holds the setup if it left a server running, which may also write the job's files.
        """
        _started[self._leader.pid] = self
        self._pump = in_background(self._read_output)
        in_background(self._note_exit)

    @property
    def exit_code(self) -> int | None:
        """Return the command's exit code, which is negative for a signal, or None while it runs."""
        return self._leader.poll()

    @property
    def is_frozen(self) -> bool:
        return self._freezing.locked()

    def pids(self) -> list[int]:
        return list(self._members())

    def is_running(self) -> bool:
        return self.exit_code is None

    def has_daemons(self) -> bool:
        """Return whether the exited command, or the setup, has left a process running."""
        return bool(self._writers())

    def is_gone(self) -> bool:
        """Return whether the command and all its descendants have exited.

        A shell dies of SIGTERM at once, while the program that it started may still be saving.
        """
        if not self._gone and not self.is_running():
            self._gone = not self._members() if HAS_PROC else not self._signal_group(0)
        return self._gone

    def terminate(self, while_frozen: Callable[[], None]) -> None:
        """Send SIGTERM to the process group, and to descendants that no launcher would pass it to.

        `while_frozen` is called just before, while the processes are paused.
        """
        with self.frozen():
            while_frozen()
            members = self._members()
            self._told = {pid for pid in members if self._is_ours_to_tell(pid, members)}
            self._bystanders = {p for p, e in members.items() if not e.handles_sigterm} - self._told
            self._signal_group(signal.SIGTERM)
            _signal((p for p in self._told if members[p].group != self._session), signal.SIGTERM)

    def has_obeyed(self) -> bool:
        """Return whether the command, and every process that we sent SIGTERM, has exited."""
        return HAS_PROC and not self.is_running() and self._told.isdisjoint(self._members())

    def has_only_bystanders(self) -> bool:
        """Return whether no remaining process received SIGTERM, so none is saving because of it."""
        return all({pid, entry.parent} & self._bystanders for pid, entry in self._members().items())

    def kill(self, while_frozen: Callable[[], None] | None = None) -> None:
        """Send SIGKILL to all the processes. `while_frozen` is called first, with them paused."""
        with self.frozen():
            if while_frozen:
                while_frozen()
            self._signal_all(signal.SIGKILL)
        self.wait(5.0)

    def wait(self, seconds: float) -> bool:
        """Wait up to `seconds` for all the processes to exit, and return whether they have."""
        give_up_at = time.monotonic() + seconds
        while not self.is_gone() and time.monotonic() < give_up_at:
            time.sleep(0.02)
        return self.is_gone()

    def drain(self) -> None:
        """Wait at most a second for the last output, since a daemon may keep the pipe open."""
        wait([self._pump], timeout=1.0)
        self._log.end_line()

    def writing(self, folder: Path) -> frozenset[str]:
        """Return the paths of the files under `folder` that the job has open for writing."""
        return self.open_files(folder).writing

    def open_files(self, folder: Path) -> OpenFiles:
        """Return the job's writable open files under `folder`. Without /proc, none are found."""
        return proc.open_files(self._writers(), folder)

    @contextlib.contextmanager
    def frozen(self) -> Iterator[bool]:
        """Pause the job's processes during the block, and yield whether all of them stopped.

        A process that has not stopped is still finishing a system call.
        """
        with self._freezing:
            try:
                give_up_at, stopped = time.monotonic() + _STOPPING_SECONDS, set[int]()
                self._signal_group(signal.SIGSTOP)
                # Repeat, since a process may have forked before it stopped.
                while running := self._writers().keys() - stopped:
                    _signal(running, signal.SIGSTOP)
                    if time.monotonic() > give_up_at:
                        break
                    time.sleep(0.001)
                    stopped.update(filter(proc.is_stopped, running))
                yield not running
            finally:
                # Children resume first, since a group that is orphaned while stopped gets SIGHUP.
                members = self._writers()
                _signal(sorted(members, key=lambda p: (members[p].born, p))[::-1], signal.SIGCONT)
                self._signal_group(signal.SIGCONT)

    def _is_ours_to_tell(self, pid: int, members: dict[int, Entry]) -> bool:
        """Return whether we must send a process SIGTERM ourselves, as no launcher would.

        torchrun passes SIGTERM on to its children, and `timeout` to the group that it leads.
        """
        entry = members[pid]
        if entry.group == self._session:
            return True
        above = {entry.parent, entry.group} - {pid}
        if any(members[p].handles_sigterm for p in above & members.keys()):
            return False
        return entry.parent not in members or self._is_ours_to_tell(entry.parent, members)

    def _signal_all(self, number: int) -> None:
        members = self._members()
        self._signal_group(number)
        _signal(members, number)

    def _signal_group(self, number: int) -> bool:
        if self._gone or not self._session:  # The id may be someone else's by now.
            return False
        try:
            os.killpg(self._session, number)
        except (ProcessLookupError, PermissionError):
            return False
        return True

    def _members(self) -> dict[int, Entry]:
        """Return the command's live processes, including daemons that have left its session."""
        if self._gone or not HAS_PROC:
            return {}
        table, known = process_table(), self._known
        for pid in [pid for pid, entry in table.items() if entry.state in b"ZX"]:
            if self._is_orphan(table.pop(pid)) and pid not in _started:
                with contextlib.suppress(ChildProcessError):
                    os.waitpid(pid, os.WNOHANG)
        members: dict[int, Entry] = {}
        found = {
            pid: entry
            for pid, entry in table.items()
            if entry.session == self._session
            or (pid in known and known[pid].born == entry.born)
            or (self._is_orphan(entry) and pid not in _started)
        }
        while found:
            members.update(found)
            found = {p: e for p, e in table.items() if e.parent in found and p not in members}
        self._known = members
        return members

    def _writers(self) -> dict[int, Entry]:
        return {p: e for each in (*self._earlier, self) for p, e in each._members().items()}

    def _is_orphan(self, entry: Entry) -> bool:
        is_ours = entry.session == os.getsid(0)
        return entry.parent == self._adopter and entry.born >= self._born and not is_ours

    def _note_exit(self) -> None:
        # The exact time shows which node failed first, since the others fail a moment later.
        with contextlib.suppress(ChildProcessError, AttributeError):  # macOS has no waitid.
            os.waitid(os.P_PID, self._leader.pid, os.WEXITED | os.WNOWAIT)
        self.exited_at = time.time()

    def _read_output(self) -> None:
        assert self._leader.stdout
        with self._leader.stdout as pipe:
            while data := os.read(pipe.fileno(), 65536):
                self._log.feed(data)


def _signal(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)
