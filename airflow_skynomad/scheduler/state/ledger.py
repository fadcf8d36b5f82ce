"""These types estimate what a job has cost, from the prices that the scheduler saw."""

from __future__ import annotations

from dataclasses import dataclass

from airflow_skynomad.clouds.interface import MIN_BILLED_SECONDS


@dataclass
class Meter:
    """A meter is the running bill of one launch. Its times are in market hours."""

    usd_per_hour: float
    since_hours: float
    until_hours: float
    usd: float = 0.0

    def advance(self, to_hours: float) -> None:
        """Bill up to a time. An earlier time than before takes money back."""
        self.usd += self.usd_per_hour * (to_hours - self.until_hours)
        self.until_hours = to_hours

    def stop(self, at_hours: float) -> None:
        self.advance(max(at_hours, self.since_hours + MIN_BILLED_SECONDS / 3600))


@dataclass
class Ledger:
    """The ledger adds up the costs of ended launches, probes and data transfers."""

    compute_usd: float = 0.0
    cold_start_usd: float = 0.0
    probe_usd: float = 0.0
    egress_usd: float = 0.0

    @property
    def total_usd(self) -> float:
        return self.compute_usd + self.cold_start_usd + self.probe_usd + self.egress_usd

    def add_launch(self, meter: Meter, ready_hours: float | None) -> None:
        """Add a stopped meter. A machine that never became ready counts wholly as cold start."""
        cold = 1.0
        if ready_hours is not None:
            billed_hours = meter.until_hours - meter.since_hours
            cold = min(1.0, (ready_hours - meter.since_hours) / billed_hours)
        self.cold_start_usd += meter.usd * cold
        self.compute_usd += meter.usd * (1 - cold)

    def add_probe(self, usd_per_hour: float) -> None:
        self.probe_usd += usd_per_hour * MIN_BILLED_SECONDS / 3600
