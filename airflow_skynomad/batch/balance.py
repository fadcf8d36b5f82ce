"""This module divides files among shards, so that each shard gets about the same work."""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from typing import NamedTuple

FIXED_SHARE = 0.1
"""A file weighs its size plus this fraction of the average size, since even a tiny one is work."""


class Share(NamedTuple):
    """A share is the set of files that one shard gets, with an estimate of their work."""

    indexes: list[int]
    """These are the files' positions in the batch's list, in ascending order."""
    work: float
    """The work is counted in average files, by number or by size, whichever is greater."""


def balance(sizes: Sequence[int], count: int) -> list[Share]:
    """Divide files among `count` shards, giving each, largest first, to the least loaded shard."""
    fixed = FIXED_SHARE * max(1, sum(sizes)) / len(sizes)
    loads, dealt = [(0.0, shard) for shard in range(count)], [list[int]() for _ in range(count)]
    for index in sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True):
        load, shard = loads[0]
        heapq.heapreplace(loads, (load + sizes[index] + fixed, shard))
        dealt[shard].append(index)
    per_file = sum(load for load, _ in loads) / len(sizes)
    by_size = {shard: load / per_file for load, shard in loads}
    return [Share(sorted(each), max(len(each), by_size[n])) for n, each in enumerate(dealt)]
