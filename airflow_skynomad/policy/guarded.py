"""The base of the built-in policies that leave the deadline to the planner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

from airflow_skynomad.policy.model import Decision, Situation, Zone
from airflow_skynomad.policy.rules import deadline_decision


class GuardedPolicy(ABC):
    """A policy that the planner asks only while the deadline leaves a choice."""

    keeps_safety_net_machine: ClassVar[bool] = True
    """Whether a machine that the safety net launched runs to the end, as in the paper."""

    @abstractmethod
    def choose(self, situation: Situation) -> Decision:
        """Return what to try now, best first, given that there is time for any of the offers."""

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return []

    def is_home(self, situation: Situation, zone: Zone) -> bool:
        """Return whether the safety net should try this zone before those for which it is false."""
        return True

    def decide(self, situation: Situation) -> Decision:
        """Return a whole decision, for a user's own policy that builds on this one."""
        forced = deadline_decision(situation, partial(self.is_home, situation))
        return forced or self.choose(situation)
