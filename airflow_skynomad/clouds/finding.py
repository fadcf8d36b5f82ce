"""This module defines the findings that `skynomad doctor` prints, and merges similar ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum

LAUNCHES_IN_A_MOVE = 2
"""A move needs quota for two launches, since the new machines start before the old ones end."""


class Health(StrEnum):
    """`Health` grades the result of a check, from best to worst."""

    OK = "ok"
    WARNING = "warning"
    """Jobs can run, but at a higher cost or risk, or else the check was inconclusive."""
    PROBLEM = "problem"


Verdict = tuple[Health, str, str]
"""A verdict holds a finding's health, detail and fix."""


@dataclass(frozen=True)
class QuotaNeed:
    """A `QuotaNeed` compares what one launch takes of a quota with the account's limit."""

    name: str
    """This is the cloud's name for the quota. Needs with the same name and region are merged."""
    limit: float
    """This is the most that the quota allows. It is negative if the quota is unlimited."""
    per_launch: float
    """One launch takes this much of the quota, counting all the nodes of a gang."""
    machine_type: str
    how_to_raise: Callable[[int], str] = field(compare=False)
    """Return the fix, given the value to ask for."""
    usage: float = 0.0
    """Other machines use this much of the quota now, if the cloud reports it."""
    consequence: str = ""
    """This sentence tells the user what the job loses if not even one launch fits."""

    @property
    def enough(self) -> int:
        """Return the lowest limit that holds the present usage and two more launches."""
        return math.ceil(self.usage + LAUNCHES_IN_A_MOVE * self.per_launch)

    def has_room(self, launches: int) -> bool:
        return self.limit < 0 or self.usage + launches * self.per_launch <= self.limit


@dataclass(frozen=True)
class Finding:
    """A `Finding` is the result of one check by `skynomad doctor`, with advice on how to fix it."""

    check: str
    """The check is one of credentials, permissions, quota, image, disks, network, buckets, prices,
    scores, gpus, reservations and launch.
    """
    region: str | None
    health: Health
    detail: str
    fix: str = ""
    subjects: tuple[str, ...] = ()
    """The finding is about these subnets or machine types. It is empty for a general one."""
    needs: tuple[QuotaNeed, ...] = ()
    """A quota finding keeps the needs that it judged, so that it can be merged with others."""

    def about(self, *subjects: str) -> Finding:
        """Return this finding as one that holds for `subjects` alone, and names them."""
        detail = f"{', '.join(subjects)}: {self._statement}"
        return replace(self, detail=detail, subjects=subjects)

    def to_dict(self) -> dict[str, str | None]:
        """Return the fields that `--json` prints."""
        names = ("check", "region", "health", "detail", "fix")
        return {name: getattr(self, name) for name in names}

    @property
    def topic(self) -> Hashable:
        """Return a key that is equal for findings that can be printed as one line."""
        if self.needs:
            return self.region, self.needs[0].name
        return self.check, self.region, self.health, self._statement, self.fix, bool(self.subjects)

    @property
    def _statement(self) -> str:
        return self.detail.partition(": ")[2] if self.subjects else self.detail


def quota_finding(region: str | None, *needs: QuotaNeed, is_vital: bool = True) -> Finding:
    """Return a finding on whether a quota holds two of the largest launches in `needs`.

    `region` is None for a global quota. A limit below one launch is a problem if the quota
    `is_vital`, which means that the job has no other way to run there.
    """
    by_size = sorted(needs, key=lambda need: need.per_launch)
    least, most = by_size[0], by_size[-1]
    has = "no limit" if most.limit < 0 else f"a limit of {most.limit:.0f}"
    has += f", with {most.usage:.0f} in use" if most.usage else ""
    takes = f"{most.per_launch:.0f}"
    if least.per_launch < most.per_launch:
        takes = (
            f"from {least.per_launch:.0f} ({least.machine_type}) to {takes} ({most.machine_type})"
        )
    detail = f"{most.name} has {has}. A launch takes {takes}, and a move twice that."
    if most.has_room(LAUNCHES_IN_A_MOVE):
        return Finding("quota", region, Health.OK, detail, needs=needs)
    if not least.has_room(1):
        detail = " ".join([detail, *dict.fromkeys(n.consequence for n in needs if n.consequence)])
    health = Health.PROBLEM if is_vital and most.limit < most.per_launch else Health.WARNING
    return Finding("quota", region, health, detail, most.how_to_raise(most.enough), needs=needs)


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """Return one finding for each topic, in the order of first mention, with its worst health."""
    by_topic: dict[Hashable, list[Finding]] = {}
    for finding in findings:
        by_topic.setdefault(finding.topic, []).append(finding)
    return [_as_one(alike) for alike in by_topic.values()]


def _as_one(alike: list[Finding]) -> Finding:
    first = alike[0]
    if first.needs:
        worst = max((each.health for each in alike), key=list(Health).index)
        needs = (need for each in alike for need in each.needs)
        return replace(quota_finding(first.region, *needs), health=worst)
    if first.subjects:
        return first.about(*dict.fromkeys(name for each in alike for name in each.subjects))
    return first
