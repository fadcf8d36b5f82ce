"""This module fetches EC2's spot placement scores, within EC2's daily limit on such requests."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Mapping
from functools import partial
from time import monotonic
from typing import NamedTuple

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.errors import GRANT, fix, reason
from airflow_skynomad.clouds.calls import shared_blocking
from airflow_skynomad.clouds.signals import Signal
from airflow_skynomad.errors import SkyNomadError

BEST = 10
LOW = 3
"""EC2 may cap the score here for a request with fewer than three types, whatever its capacity."""
CONFIGURATIONS_A_DAY = 20
"""We ask about at most this many different configurations a day.

AWS publishes no limit. Its users report from 28 to 50, and the account may have other callers.
"""
DAY_SECONDS = 24 * 3600.0
_TOO_MANY = "MaxConfigLimitExceeded"


class Configuration(NamedTuple):
    """A `Configuration` is one score request, for one region, since EC2 scores only ten zones."""

    region: str
    instance_type: str
    num_nodes: int


class NoScore(SkyNomadError):
    """This error says why EC2 gave no placement score, and what to do about it."""

    def __init__(self, why: str, way_out: str) -> None:
        super().__init__(f"{why} {way_out}")
        self.why, self.way_out = why, way_out


class Scores:
    """`Scores` gives one placement the cached spot placement scores of its zones."""

    def __init__(self, account: Account, instance_type: str, regions: list[str]) -> None:
        self._account, self._instance_type, self._regions = account, instance_type, regions
        self._signal: Signal[dict[str, int]] = Signal(("aws", account.conn_id))

    def read(self, num_nodes: int) -> dict[str, float]:
        """Return scores from 0 to 1 by zone ID without waiting, or none if they are all low."""
        found: dict[str, int] = {}
        for region in self._regions:
            asked = Configuration(region, self._instance_type, num_nodes)
            ask = partial(look_up, self._account, asked)
            found |= self._signal.read(f"aws {region}", asked, ask) or {}
        if not are_informative(found.values()):
            return {}
        return {zone_id: score / BEST for zone_id, score in found.items()}


def are_informative(scores: Iterable[int]) -> bool:
    """Return whether any score is above `LOW`, which shows that EC2 is not capping them all."""
    return any(score > LOW for score in scores)


def look_up(account: Account, asked: Configuration) -> dict[str, int]:
    """Return EC2's scores from 1 to 10 by zone ID, or raise `NoScore`. Blocks."""
    allowance = shared_blocking(("aws configurations", account.conn_id), math.inf, _DailyLimit)
    allowance.spend(asked)
    try:
        answer = account.client("ec2", asked.region, tries=1).get_spot_placement_scores(
            InstanceTypes=[asked.instance_type],
            TargetCapacity=asked.num_nodes,
            TargetCapacityUnitType="units",
            SingleAvailabilityZone=True,
            RegionNames=[asked.region],
        )
    except Exception as error:
        if error_code(error).startswith(_TOO_MANY):
            allowance.close(asked)
        raise NoScore(reason(error), _fix(error)) from error
    scores = {
        each["AvailabilityZoneId"]: each["Score"]
        for each in answer.get("SpotPlacementScores", ())
        if each.get("AvailabilityZoneId") and 1 <= each.get("Score", 0) <= BEST
    }
    if not scores:
        raise NoScore("EC2 scored no zone.", "Check that the region offers this type as spot.")
    return scores


def _fix(error: Exception) -> str:
    if error_code(error).startswith(_TOO_MANY):
        return "Set capacity_scores= on fewer placements, or wait a day."
    if error_code(error).startswith("TargetCapacityLimitExceeded"):
        return "AWS raises that limit as the account uses more spot."
    if fix(error) == GRANT:
        return "Allow ec2:GetSpotPlacementScores, or leave out capacity_scores=."
    return "Jobs run without it, and ask again later."


class _DailyLimit:
    """This class tracks EC2's daily limit on new score configurations. Repeats do not count."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._used_at: Mapping[Configuration, float] = {}
        self._closed_until = -math.inf

    def spend(self, asked: Configuration) -> None:
        with self._lock:
            now = monotonic()
            used_at = {each: at for each, at in self._used_at.items() if now - at < DAY_SECONDS}
            is_spent = len(used_at) >= CONFIGURATIONS_A_DAY or now < self._closed_until
            if is_spent and asked not in used_at:
                raise NoScore(
                    "The day's allowance of new types, regions and gang sizes is spent.",
                    "Set capacity_scores= on fewer placements.",
                )
            self._used_at = used_at | {asked: now}

    def close(self, refused: Configuration) -> None:
        with self._lock:
            self._used_at = {each: at for each, at in self._used_at.items() if each != refused}
            self._closed_until = monotonic() + DAY_SECONDS
