"""This module imports a user's own policy, and checks each answer that the policy gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.policy.model import Choice, Decision, Policy, Situation, Zone


def import_policy(path: str, module: str, attribute: str) -> Policy:
    """Import a user's policy, and return it in a wrapper that checks its answers.

    The path may name a policy, or a class or function that makes one from no arguments.
    """
    try:
        found = getattr(import_module(module), attribute)
    except (Exception, SystemExit) as error:
        raise BadArgument(
            f"policy={path!r} cannot be imported: {type(error).__name__}: {error}. In Airflow, "
            "both the worker and the triggerer import it: install it, or put it in the plugins "
            "folder."
        ) from error
    if isinstance(found, type) or (callable(found) and not hasattr(found, "decide")):
        try:
            found = found()
        except Exception as error:
            raise BadArgument(
                f"policy={path!r} failed when called with no arguments: "
                f"{type(error).__name__}: {error}"
            ) from error
    if not callable(getattr(found, "decide", None)):
        raise BadArgument(
            f"policy={path!r} is not a policy: {type(found).__name__!r} has no method "
            "decide(situation)."
        )
    return _Checked(path, found)


@dataclass(frozen=True)
class _Checked:
    """This wrapper raises `BadArgument` when a user's policy gives an invalid answer.

    Without it, the loop would launch any offer that the policy made up, at the price stated.
    """

    path: str
    policy: Policy

    def probes(self, situation: Situation) -> Sequence[Zone]:
        if not hasattr(self.policy, "probes"):
            return []
        zones: object = self.policy.probes(situation)
        if not isinstance(zones, Sequence):
            raise self._broken(f"probes() returned {zones!r}, not a list of zones")
        offered = [offer.zone for offer in situation.offers]
        for zone in zones:
            if zone not in offered:
                raise self._broken(f"it probed {zone!r}, the zone of none of situation.offers")
        return zones

    def decide(self, situation: Situation) -> Decision:
        decision: object = self.policy.decide(situation)
        if not isinstance(decision, Decision):
            raise self._broken(f"decide() returned {decision!r}, not a Decision")
        given: object = decision.attempts
        if not isinstance(given, Sequence):
            raise self._broken(f"its attempts are {given!r}, not a list of Choice")
        own = situation.running.offer if situation.running else None
        for choice in given:
            if not isinstance(choice, Choice):
                raise self._broken(f"it attempted {choice!r}, not a Choice")
            if choice.offer not in (None, own, *situation.offers):
                raise self._broken(f"it chose {choice.offer!r}, which is not in situation.offers")
        return decision

    def _broken(self, how: str) -> BadArgument:
        return BadArgument(f"policy={self.path!r} is at fault: {how}.")
