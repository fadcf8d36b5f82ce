"""Searches lines with a user's regular expression, in a separate process.

`re` holds the interpreter's lock while it backtracks, so a thread would stop the whole agent.
"""

from __future__ import annotations

import contextlib
import json
import signal
import subprocess
import sys
from collections.abc import Sequence

from airflow_skynomad.agent.printed.pattern import Spans

_CPU_SECONDS_PER_LINE = 1.0
# The timer kills a slow search even if the agent is gone. Otherwise the process ends at EOF.
_SEARCHER = f"""
import json, re, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGPROF, signal.SIG_DFL)
for request in sys.stdin:
    text, lines = json.loads(request)
    pattern, found = re.compile(text), []
    for index, line in enumerate(lines):
        signal.setitimer(signal.ITIMER_PROF, {_CPU_SECONDS_PER_LINE})
        if match := pattern.search(line):
            found.append((index, [match.span(n) for n in range(pattern.groups + 1)]))
    signal.setitimer(signal.ITIMER_PROF, 0)
    print(json.dumps(found), flush=True)
"""


class Unusable(Exception):
    """Raised when a progress pattern must be dropped. The message completes "the pattern ..."."""


class Search:
    """A child process that searches lines for a pattern, and is killed if a line takes too long."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        # It stays in the agent's session, and so is not taken for one of the job's processes.
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _SEARCHER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def find(self, lines: Sequence[str]) -> list[tuple[int, Spans]]:
        """Return the index and the spans of each line that matches, or raise `Unusable`."""
        assert self._process.stdin
        assert self._process.stdout
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(json.dumps([self._pattern, lines]).encode() + b"\n")
            self._process.stdin.flush()
        if (answer := self._process.stdout.readline()).endswith(b"\n"):
            return [(index, spans) for index, spans in json.loads(answer)]
        if (code := self._process.wait()) == -signal.SIGPROF:
            raise Unusable("took over a second on one line. Remove nested repeats such as (a+)+")
        raise Unusable(f"cannot be searched for: the search ended with code {code}")

    def close(self) -> None:
        self._process.kill()
        with contextlib.suppress(BrokenPipeError), self._process:
            pass  # Leaving the block closes the pipes and waits for the process.
