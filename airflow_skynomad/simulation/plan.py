"""This module works out what `skynomad plan` shows. It launches nothing and stores nothing."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from airflow_skynomad.admin.recorder import trace_names
from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.policy import rules
from airflow_skynomad.policy.model import CLUSTER, Mode
from airflow_skynomad.policy.planner.view import narrow
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Try
from airflow_skynomad.scheduler.parts import Parts
from airflow_skynomad.scheduler.report.guarantees import describe_margin
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.progress import earliest_finish, progress
from airflow_skynomad.scheduler.state.speeds import kind_of, stated_speeds
from airflow_skynomad.scheduler.world import World
from airflow_skynomad.simulation.estimates import Alternative, Estimate, OtherSaving, estimates
from airflow_skynomad.simulation.habits import Habits
from airflow_skynomad.simulation.scenarios import Candidate, Recorded


@dataclass(frozen=True)
class Plan:
    """A plan holds a job's deadline, prices and likely cost before the job runs.

    Its times are Unix times, and its durations are wall-clock seconds.
    """

    start: float
    deadline: Deadline
    earliest_finish: float
    zones: Sequence[Candidate]
    latest_safe_start: float | None = None
    """The last start that keeps the guarantee. With no on-demand price, it and costs are None."""
    reserve_seconds: float | None = None
    on_demand_cost_usd: float | None = None
    likely: Estimate | None = None
    more_slack: Sequence[Estimate] = ()
    alternatives: Sequence[Alternative] = ()
    assumptions: Sequence[str] = field(default_factory=list)
    other_saving: Sequence[OtherSaving] = ()

    @property
    def can_meet_deadline(self) -> bool:
        return self.earliest_finish <= self.deadline.at + 1e-3


def make_plan(
    world: World,
    spec: JobSpec,
    habits: Habits,
    start: float,
    deadline: Deadline,
    trace: Recorded | None,
) -> Plan:
    """Fetch prices, simulate the job and return its plan.

    This call blocks. It builds a journal that is never saved, so that the scheduler's own rules
    give the figures.
    """
    world = replace(world, now=lambda: start)
    job = JobId("plan", "plan", "plan", "plan")
    journal = Journal(job, job.key, spec, start, deadline, "", Try(), "")
    parts = Parts(world, world.lease(journal))
    state, prices = parts.state, parts.prices
    asyncio.run(prices.refresh())
    if not (quotes := prices.usable_quotes):
        raise SkyNomadError("No placement has a price. Try `skynomad doctor`.")
    zones = _candidates(quotes, spec)
    work = progress(journal)
    plan = Plan(start, deadline, earliest_finish(journal, work, quotes, start), zones)
    situation, known = parts.situations.situation(work), parts.conditions.conditions(work)
    at_start = narrow(situation, known).situation
    margin = describe_margin(state, at_start)
    if not (fallbacks := rules.fallbacks(at_start)):
        return plan
    hour = 3600 / state.timing.speedup
    reserve_hours = rules.reserve_hours(at_start.job)
    # A later start may fall back on a faster, dearer machine, so the fastest sets the limit.
    fastest = replace(at_start, offers=[max(fallbacks, key=lambda offer: offer.speed)])
    found = estimates(at_start, spec, habits, zones, trace, state.timing)
    assumptions = list(found.assumptions)
    if prices.other_quotes:
        has_cluster = any(quote.capacity == CLUSTER for quote in prices.other_quotes)
        others = "Your cluster is" if has_cluster else "Reservations and flex-start are"
        assumptions.append(f"{others} left out, and can only lower the cost.")
    return replace(
        plan,
        latest_safe_start=start + (rules.room_hours(fastest) - at_start.job.shared_hours) * hour,
        reserve_seconds=reserve_hours * hour,
        on_demand_cost_usd=rules.fallback_cost_usd(fallbacks[0], at_start),
        likely=found.likely,
        more_slack=found.more_slack,
        other_saving=found.other_saving,
        alternatives=found.alternatives,
        assumptions=[*assumptions, *filter(None, [margin])],
    )


def _candidates(quotes: Sequence[Quote], spec: JobSpec) -> list[Candidate]:
    """Return each quoted zone with its prices for one machine. An unknown speed is taken as 1."""
    usd = {(quote.zone, quote.mode): quote.usd_per_hour / spec.num_nodes for quote in quotes}
    by_zone, kinds = {quote.zone: quote for quote in quotes}, stated_speeds(spec)
    return [
        Candidate(
            name,
            zone.name,
            zone.region.cloud,
            zone.region.name,
            zone.machine_type,
            by_zone[zone].speed if by_zone[zone].is_speed_known else 1.0,
            usd.get((zone, Mode.SPOT)),
            usd.get((zone, Mode.ON_DEMAND)),
            kind if (kind := kind_of(spec, zone.machine_type)) in kinds else None,
            by_zone[zone].is_speed_known,
        )
        for zone, name in trace_names(by_zone).items()
    ]
