"""Narrows a situation to what a policy may be shown."""

from __future__ import annotations

from dataclasses import dataclass, replace

from airflow_skynomad.policy.model import Situation
from airflow_skynomad.policy.planner.conditions import Conditions, Margins
from airflow_skynomad.policy.planner.margins import may_never_save, settle_margins, with_margins
from airflow_skynomad.policy.planner.offers import Menu, sort_offers


@dataclass(slots=True)
class View:
    """A `View` is what a policy is shown: a situation with margins, and only usable offers."""

    situation: Situation
    menu: Menu
    margins: Margins
    cache_key: object
    """The inputs from which the job's margins were computed. They rarely change between steps."""


def narrow(situation: Situation, known: Conditions, last: View | None = None) -> View:
    """Return the view for a policy, given a situation with every offer and the full overrun."""
    own_zone = situation.running.offer.zone if situation.running else None
    menu = last.menu if last else None
    if menu is None or menu.source != (situation.offers, known.faults, own_zone):
        menu = sort_offers(situation.offers, known.faults, own_zone)
    margins = known.margins or settle_margins(replace(situation, offers=menu.shown))
    lends = not may_never_save(situation, margins)
    key = situation.job, menu.shown, margins, lends, known.error_hours, known.sold_out_ages_hours
    if last and key == last.cache_key:
        job = last.situation.job
    else:
        job = with_margins(situation.job, menu.shown, margins, known, lends=lends)
    history = situation.history
    if len(menu.shown) < len(situation.offers):
        history = {offer.zone: history.get(offer.zone, ()) for offer in menu.shown}
    return View(replace(situation, job=job, offers=menu.shown, history=history), menu, margins, key)
