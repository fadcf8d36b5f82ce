"""Sorts the offers, once, by what may be done with each."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass

from airflow_skynomad.policy.model import Mode, Offer, Zone
from airflow_skynomad.policy.planner.conditions import Faults


@dataclass(frozen=True, slots=True)
class Menu:
    """The job's offers, by kind. One that is in none of these is never tried."""

    source: tuple[Sequence[Offer], Faults, Zone | None]
    """What it was sorted from, so that the next plan can tell if it still holds."""
    shown: Sequence[Offer]
    """The spot and on-demand offers that the policy is shown. Without any, it holds the others."""
    spot_speeds: Set[float]
    """The speeds of the spot offers among them."""
    backups: Sequence[Offer]
    """The safety net also tries these on-demand offers, whose zone rests or speed is a guess."""
    reservations: Sequence[Offer]
    broken_reservations: Sequence[Offer]
    queues: Sequence[Offer]
    """A request for one of these waits for its turn, as on a cluster or with flex-start."""

    @property
    def can_rent(self) -> bool:
        """Whether the job has any spot or on-demand offer. With a cluster alone, it has none."""
        return not self.shown[0].capacity


def sort_offers(offers: Sequence[Offer], faults: Faults, own_zone: Zone | None) -> Menu:
    """Hide what cannot work, or the policy would wait for it. `own_zone` has the job's machine."""
    unfit, resting = faults.unfit_zones - {own_zone}, faults.resting_zones - {own_zone}
    ordinary = [offer for offer in offers if not offer.capacity] or list(offers)
    # The guarantee rests on on-demand, so never on a guess at its speed while there is a choice.
    shown = [offer for offer in ordinary if offer.is_speed_known or offer.mode is Mode.SPOT]
    shown = shown if _has_on_demand(shown) else ordinary
    shown = [offer for offer in shown if offer.zone not in unfit] or shown
    shown = [offer for offer in shown if offer.pool not in faults.barred_pools] or shown
    if rested := [offer for offer in shown if offer.zone not in resting]:
        needs_all = not _has_on_demand(rested)
        shown = [o for o in shown if o.zone not in resting or (needs_all and _has_on_demand([o]))]

    working = [o for o in offers if o.zone not in unfit and o.pool not in faults.barred_pools]
    pools = {offer.pool for offer in shown}
    backups = [o for o in working if _has_on_demand([o]) and not (o.capacity or o.pool in pools)]
    reservations, broken, queues = list[Offer](), list[Offer](), list[Offer]()
    for offer in sorted(working, key=lambda each: (each.usd_per_work_hour, each.egress_usd)):
        if not offer.capacity or offer.zone in faults.unfit_zones | faults.resting_zones:
            continue
        if offer.capacity.name not in faults.broken_reservations:
            (queues if offer.capacity.queues else reservations).append(offer)
        elif not offer.capacity.queues:
            broken.append(offer)
    source, speeds = (offers, faults, own_zone), {o.speed for o in shown if o.mode is Mode.SPOT}
    return Menu(source, tuple(shown), speeds, backups, reservations, broken, queues)


def _has_on_demand(offers: Sequence[Offer]) -> bool:
    return any(offer.mode is Mode.ON_DEMAND for offer in offers)
