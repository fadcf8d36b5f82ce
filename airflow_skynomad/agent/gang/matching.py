"""Decides which of the nodes' snapshots belong to the same save. It does no I/O.

Times cannot tell: a slow rank's step 500 may be written just before a fast one's step 600. So each
snapshot carries *marks*. For each *shape* of file name, such as `shard-#.pt`, they say how often
the node has written it and which step it names. Ranks run the same code, so the marks of one save
agree.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from airflow_skynomad.agent import names
from airflow_skynomad.checkpoints.tree import Tree

COMMIT = "commit:"
_STEP, _WRITES = "step:", "writes:"
_MOST_PROCESSES_PER_NODE = 8
_SURELY_A_STEP = re.compile(r"step|iter|epoch", re.IGNORECASE)
_SHARD = re.compile(r"(rank|shard|node|worker|proc|part|rng_state)[-_=.]?\d|(^|/)__\d", re.I)


@dataclass(frozen=True)
class Part:
    """One node's uploaded snapshot, which may become a part of the gang's checkpoint."""

    number: int
    """Each node numbers its snapshots in order. Number 0 is the state that it started with."""
    manifest: str
    size_bytes: int
    work_seconds: float
    fraction: float | None
    marks: dict[str, int] = field(default_factory=dict)
    is_repeat: bool = False
    """This is true if the job had saved before on this node."""
    is_clean: bool = True
    stored_bytes: int = 0


@dataclass(frozen=True)
class Offer:
    """An offer lists the snapshots that one node has uploaded, for rank 0 to choose from."""

    parts: tuple[Part, ...] = ()
    """The node's recent snapshots, oldest first."""
    shapes: tuple[str, ...] = ()
    """The file name patterns seen on the node's disk, saved or not, as in `step:ckpt-#.pt`."""
    shards: tuple[str, ...] = ()
    """The name patterns, such as that of `rank_0.pt`, which other ranks must be writing too."""
    is_last: bool = False
    """This is true once the node's command has ended, so no more snapshots will follow."""
    final: Part | None = None
    """The node's newest snapshot, if its command has ended and that has all outputs. Else None."""


def marks_of(
    tree: Tree, writes: Mapping[str, int], rank: int, num_nodes: int
) -> tuple[dict[str, int], set[str]]:
    """Return the step or write count of each file name pattern, and which ones are per rank.

    `writes` counts the node's writes by name pattern.
    """
    marks: dict[str, int] = {}
    shards: set[str] = set()
    for path, node in sorted(tree.items(), key=lambda item: item[1].mtime_ns):
        if node.is_directory or names.is_log(path):
            continue
        if names.is_temporary(path) and not writes.get(names.role_of(path)):
            continue  # It may be left over from a save that was cut short, on some nodes only.
        series, name = names.series_of(path), path.rpartition("/")[2]
        if series and series.path.rpartition("/")[2] != str(rank):
            found = {_STEP + names.shape_of(series.pattern): series.steps[-1]}
        else:
            key = _WRITES + names.shape_of(path)
            found = {key: max(marks.get(key, 0), writes.get(names.role_of(path), 0))}
            step = names.step_of(name)
            # In `model_1.pt` the number may be a rank.
            least = 0 if _SURELY_A_STEP.search(name) else _MOST_PROCESSES_PER_NODE * num_nodes
            if step is not None and step >= least:
                found[_STEP + names.shape_of(path)] = step
        marks.update(found)
        if _SHARD.search(path):
            shards.update(found)
    return marks, shards


def most_writes(marks: Mapping[str, int]) -> int:
    """Return the most times that the node has written any one pattern of checkpoint file name."""
    return max((count for key, count in marks.items() if key.startswith(_WRITES)), default=0)


def newest_save(offers: Sequence[Offer], familiar: set[str]) -> list[Part] | None:
    """Return each node's snapshot of the newest save that all have uploaded, or None.

    The `familiar` name patterns appeared so long ago that a rank which lacks one is taken never to
    write it.
    """
    # Start from a rank that saves files, since any part of a rank that saves none would match.
    lead, *rest = sorted(range(len(offers)), key=lambda rank: not offers[rank].shapes)
    for anchor in reversed(offers[lead].parts):
        chosen = {lead: anchor}
        for rank in rest:
            for part in reversed(offers[rank].parts):
                if all(
                    _allows(part, offers[rank], other, offers[its], familiar)
                    and _allows(other, offers[its], part, offers[rank], familiar)
                    for its, other in chosen.items()
                ):
                    chosen[rank] = part
                    break
        if len(chosen) == len(offers):
            return [chosen[rank] for rank in range(len(offers))]
    return None


def _allows(part: Part, offer: Offer, other: Part, others: Offer, familiar: set[str]) -> bool:
    """Return whether two nodes' snapshots may be of one save, by their steps and write counts."""
    both_commit = COMMIT in part.marks and COMMIT in other.marks
    for shape, mark in part.marks.items():
        if both_commit and shape.startswith(_WRITES):
            continue
        if shape in others.shapes:
            if other.marks.get(shape) != mark:
                return False
            continue
        may_be_coming = shape in offer.shards or not (part.is_repeat or others.is_last)
        if may_be_coming and not (both_commit or shape in familiar):
            return False
    if offer.shapes and others.shapes and not set(offer.shapes) & set(others.shapes):
        # Their names have nothing in common. One that wrote just once, long ago, is not saving.
        is_idle = most_writes(other.marks) <= 1 and familiar.issuperset(others.shapes)
        return is_idle or most_writes(part.marks) <= most_writes(other.marks)
    return True
