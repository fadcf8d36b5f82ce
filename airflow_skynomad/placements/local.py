"""This module defines `Local`, the placement that runs a job on this host."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.limits import check_file_names
from airflow_skynomad.placements import read
from airflow_skynomad.placements.base import Placement


@dataclass(frozen=True, repr=False)
class Local(Placement):
    """This placement imitates a cloud on this host, with processes and folders.

    :param root: The folder for its buckets and its machines' disks.
    :param trace: A folder of spot availability and prices. Default: a synthetic market.
    :param zones: The zones of the market to use. Default: all.
    :param trace_start: How many seconds into the trace the job starts.
    :param speedup: How many times faster than the wall clock the trace plays and bills.
    """

    kind = "local"

    root: str | os.PathLike[str]
    trace: str | os.PathLike[str] | None = None
    zones: Sequence[str] | None = None
    trace_start: float | str = 0
    speedup: float | str = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("root", read.path, "the path of a folder")
        self._check("trace", read.optional(read.path), "the path of a trace folder")
        for name in ("root", "trace"):
            if not read.has_template(path := getattr(self, name) or ""):
                check_file_names(f"Local({name}=...)", path)
        self._check("zones", read.optional(read.names), "a list of one or more zone names")
        self._check("trace_start", read.not_negative, "a number of seconds, zero or more")
        self._check("speedup", read.positive, "a number above zero")
        if not read.has_template([self.trace, self.zones]):
            self._check_zones()

    def _check_zones(self) -> None:
        from airflow_skynomad.markets.synthetic import SYNTHETIC_ZONES
        from airflow_skynomad.markets.traces import trace_zones

        known = trace_zones(self.trace) if self.trace else SYNTHETIC_ZONES
        for zone in self.zones or ():
            if zone not in known:
                market = f"the trace {self.trace}" if self.trace else "the synthetic market"
                raise BadArgument(
                    f"Local(zones=...): {market} has no zone {zone!r}. {suggest(zone, known)}"
                )
