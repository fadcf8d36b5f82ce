"""Groups the offers by how the planner may use them, and hides those that cannot work."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass

from airflow_skynomad.policy.model import Mode, Offer, Zone
from airflow_skynomad.policy.planner.conditions import Faults


@dataclass(frozen=True, slots=True)
class Menu:
    """A `Menu` holds the job's offers by kind.

    An offer that is in none of its lists is not tried.
    """

    source: tuple[Sequence[Offer], Faults, Zone | None]
    """The offers, faults and zone that it was built from. It is reused while they are the same."""
    shown: Sequence[Offer]
    """The spot and on-demand offers that the policy is shown, or all offers if there are none."""
    spot_speeds: Set[float]
    """The speeds of the spot offers that the policy is shown."""
    backups: Sequence[Offer]
    """On-demand offers with a failed boot or a guessed speed, which only the safety net tries."""
    reservations: Sequence[Offer]
    broken_reservations: Sequence[Offer]
    queues: Sequence[Offer]
    """The offers whose requests wait in a queue, as on a cluster or with flex-start."""

    @property
    def can_rent(self) -> bool:
        """Whether the job has any spot or on-demand offer. With a cluster alone, it has none."""
        return not self.shown[0].capacity


def sort_offers(offers: Sequence[Offer], faults: Faults, own_zone: Zone | None) -> Menu:
    """Return the offers grouped into a `Menu`.

    Offers that cannot work are hidden, or the policy would wait for them. `own_zone` is where the
    job's machine is.
    """
    unfit, resting = faults.unfit_zones - {own_zone}, faults.resting_zones - {own_zone}
    ordinary = [offer for offer in offers if not offer.capacity] or list(offers)
    # The guarantee relies on on-demand, so offers with a guessed speed are used only as a last
    # resort.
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
