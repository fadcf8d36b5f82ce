"""This module reads what a job's bash script reports: failed lines and exported variables."""

from __future__ import annotations

import contextlib
import os
import re
import select
import signal
import textwrap
import threading
from collections.abc import Callable
from pathlib import Path

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.run import background_jobs

_MOST_LINES_NAMED = 10
_OF_THE_SHELL = re.compile(r"|_|PWD|OLDPWD|SHLVL|SHELLOPTS|BASHOPTS|__sky_\w+")
_ASKS = re.compile(
    r"(\w+=\S* +)*(\w+=\"?\$\(.*\| *|\w+=\"?\$\()?(\S*/)?"
    r"([efzp]?grep|rg|diff|cmp|test|\[\[?|let|read|which|type|command -v|pkill)( |$)|\(\("
)
"""This matches commands such as `grep`, whose exit code 1 means "no" and is not a failure."""
_STOPS_READING = re.compile(r"head\b|[ef]?grep\b.* -(\w*[qm]|-quiet|-max-count)|sed\b.*\dq")
_COMPOUND_STAGE = re.compile(r"(?<!\|)\|&?\s*((while|until|for|if)\b|[{(])")


class Reports:
    """This collects what a bash script reports: its failed lines and its exported variables.

    The reports come through a named pipe, so that no secret among them is written to the disk.
    """

    def __init__(self, name: str, script: str, pipe: Path, say: Callable[[str], None]) -> None:
        self.failed_stage: tuple[str, int] | None = None
        """The command and exit code of a failed stage of the script's last pipeline, or None."""
        self.failed_lines: set[str] = set()
        self._name, self._say = name, say
        self._has_compound_stage = bool(_COMPOUND_STAGE.search(script))
        self._script = script
        self._variables: list[dict[str, str]] = []
        self._unread = b""
        self._lock = threading.Lock()
        self._path, self._is_closed = pipe, False
        os.mkfifo(pipe, 0o600)
        self._pipe = os.open(pipe, os.O_RDWR | os.O_NONBLOCK)
        in_background(self._listen)

    def exports(self) -> dict[str, str | None]:
        """Return the environment variables that the script changed, with None for any it unset."""
        self.read()
        before, after = (self._variables[0], self._variables[-1]) if self._variables else ({}, {})
        return {
            name: after.get(name)
            for name in sorted({*before, *after})
            if before.get(name) != after.get(name) and not _OF_THE_SHELL.fullmatch(name)
        }

    def read(self) -> None:
        """Process the failures and variables that the script has reported so far."""
        with self._lock:
            with contextlib.suppress(BlockingIOError):
                while not self._is_closed and (data := os.read(self._pipe, 65536)):
                    self._unread += data
            words = self._unread.split(b"\0")
            while len(words) > 2:
                if not words[1].isdigit():  # Two writers' records are interleaved.
                    del words[0]
                    continue
                if len(words) <= (end := 2 + int(words[1])):
                    break
                (kind, _, *fields), words = map(os.fsdecode, words[:end]), words[end:]
                with contextlib.suppress(ValueError):
                    self._take(kind, fields)
            self._unread = b"\0".join(words)

    def close(self) -> None:
        """Remove the pipe. Nothing can be read afterwards."""
        self._path.unlink()
        with self._lock:
            self._is_closed = True
            os.write(self._pipe, b"\0")

    def _listen(self) -> None:
        while select.select([self._pipe], [], []) and not self._is_closed:
            self.read()
        with self._lock:
            os.close(self._pipe)

    def _take(self, kind: str, fields: list[str]) -> None:
        if kind == "variables":
            self._variables.append(dict(field.partition("=")[::2] for field in fields))
            return
        if kind == "background":
            self._take_job(fields)
            return
        line, listed, *ran = fields
        codes = [int(code) for code in listed.split()]
        # The trap misses a stage such as `while ...`, so codes cannot be matched to stages.
        is_unsure = self._has_compound_stage and len(codes) > 1
        stages = ([""] * len(codes) + ran)[-len(codes) :]
        for index, code in reversed(list(enumerate(codes))):
            suspects = stages if is_unsure else [stages[index]]
            is_answer = code == 1 and any(map(_ASKS.match, suspects))
            if code in (0, 128 + signal.SIGPIPE) or is_answer:
                continue
            # Python ignores SIGPIPE and exits with an error, which we cannot tell from a crash.
            may_be_cut = code in (1, 120) and any(map(_STOPS_READING.match, stages[index + 1 :]))
            command = "a stage" if is_unsure else f"`{textwrap.shorten(stages[index], 200)}`"
            if kind == "earlier" or may_be_cut:
                option = "-eo pipefail" if index < len(codes) - 1 else "-e"
                self._note(line, line, command, code, f"begin with `set {option}`")
            elif not codes[-1] or index < len(codes) - 1:
                self.failed_stage = command, code
            else:
                continue
            return

    def _take_job(self, fields: list[str]) -> None:
        position, code = map(int, fields)
        line, text = background_jobs.describe(self._script, position)
        is_answer = code == 1 and any(_ASKS.match(stage.strip()) for stage in text.split("|"))
        if not (is_answer or background_jobs.was_ended(self._script, code)):
            command = f"the background job `{textwrap.shorten(text, 200)}`"
            advice = 'begin with `set -eo pipefail` and `wait "$pid"` for each job by itself'
            self._note(f"&{position}", str(line), command, code, advice)

    def _note(self, key: str, line: str, command: str, code: int, advice: str) -> None:
        if key in self.failed_lines or len(self.failed_lines) >= _MOST_LINES_NAMED:
            return
        self.failed_lines.add(key)
        self._say(
            f"Line {line} of the {self._name} failed, and the {self._name} went on: {command} "
            f"exited with code {code}. The checkpoint will be kept. To stop at a failure, "
            f"{advice}. If it is expected, add `|| true` to it."
        )
