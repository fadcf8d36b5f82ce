"""Chooses the input files for each run of the command, so as to find those that it fails on.

After a failure, the first file that was not marked done is the suspect. It waits until the others
are done, and then runs alone. A script that works in batches or in parallel may have failed on a
later file, so each further failure without progress postpones a larger group.
This module does no I/O.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

FAILURES_ALONE = 2
"""A file is given up on once the command has failed this many times when given only that file."""
GROWTH = 4
"""Each failure in a row postpones this many times more files than the one before."""
FIRST_PROBES, LATER_PROBES = 3, 8
"""The script is taken to be broken once it has failed on this many files from all over the list.
The smaller number applies until it has finished its first file."""
FAILURES_BEFORE_PROBES = 3
_GOLDEN = 0.618
"""The files that test the script are this share of the list apart, which spreads them evenly."""


class _Group(NamedTuple):
    files: list[int]
    misses: int = 0
    """How many runs of these files have failed in a row before they finished any."""


class Triage:
    """Holds the files that are still to do, in the groups in which they will be run."""

    def __init__(
        self,
        pending: Sequence[int],
        failures: Mapping[int, int],
        *,
        known_bad: Collection[int],
        has_worked: bool,
        tolerance: int,
    ) -> None:
        """Group the pending files, with suspects last.

        The `known_bad` files failed in an earlier job. `tolerance` is `max_failed_files`.
        """
        self.failures = dict(failures)
        """How many times the command has failed when given only one suspect file, by index."""
        self.is_broken = False
        self._known_bad, self._has_worked, self._tolerance = known_bad, has_worked, tolerance
        groups = [
            [each for each in pending if each not in failures and each not in known_bad],
            [each for each in pending if each not in failures and each in known_bad],
            *([each] for each in pending if each in failures),
        ]
        self._groups = deque(_Group(files) for files in groups if files)
        self._running = _Group([])
        self._fruitless = self._probes = 0

    def next_run(self) -> list[int]:
        """Return the indexes of the files for the next run, or [] if none is left."""
        probe = self._take_probe()
        self._running = probe or (self._groups.popleft() if self._groups else _Group([]))
        return self._running.files

    def ended(self, marked: Collection[int], kept: Collection[int], *, has_failed: bool) -> bool:
        """Record how the run ended, and return whether to give up on its only file.

        `marked` are the files that it marked done, and `kept` those whose results are complete.
        """
        files, misses = self._running
        again = [each for each in files if each in marked and each not in kept]
        unmarked = [each for each in files if each not in marked]
        for each in kept:
            self.failures.pop(each, None)
        if marked:
            self._has_worked, self._fruitless, self._probes, misses = True, 0, 0, 0
        else:
            self._fruitless += 1
            self._judge_the_script(len(unmarked))
        if not unmarked or (marked and not has_failed):
            self._put_first(again + unmarked, 0)
            return False
        size = max(1, min(GROWTH**misses, len(unmarked) // 2))
        suspects = unmarked[:size]
        self._put_first(again + unmarked[size:], misses + 1)
        if size == 1:
            [suspect] = suspects
            self.failures[suspect] = self.failures.get(suspect, 0) + (len(files) == 1)
            if self.failures[suspect] >= FAILURES_ALONE and not self.is_broken:
                del self.failures[suspect]
                return True
        self._groups.append(_Group(suspects))
        return False

    @property
    def _most_probes(self) -> int:
        return LATER_PROBES if self._has_worked else FIRST_PROBES

    def _put_first(self, files: list[int], misses: int) -> None:
        if files:
            self._groups.appendleft(_Group(files, misses))

    def _judge_the_script(self, unfinished: int) -> None:
        """Declare the script broken if it has failed on every file that was tried to test it.

        One that has worked before is spared if all the remaining files are allowed to fail.
        """
        left = unfinished + sum(len(group.files) for group in self._groups)
        if self._probes >= self._most_probes:
            self.is_broken = not self._has_worked or left > self._tolerance

    def _take_probe(self) -> _Group | None:
        """Return one unsuspected file to test the script on, or None if no test is due."""
        is_in_doubt = self._fruitless >= (FAILURES_BEFORE_PROBES if self._has_worked else 1)
        if not is_in_doubt or self._probes >= self._most_probes:
            return None
        candidates = [
            (group, each)
            for group in self._groups
            for each in group.files
            if each not in self._known_bad and each not in self.failures
        ]
        if not candidates:
            return None
        self._probes += 1
        group, probe = candidates[int(self._probes * _GOLDEN % 1 * len(candidates))]
        group.files.remove(probe)
        if not group.files:
            self._groups.remove(group)
        return _Group([probe])
