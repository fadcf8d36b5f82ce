"""This module holds the base class of the built-in policies that the safety net protects."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

from airflow_skynomad.policy.model import Decision, Situation, Zone
from airflow_skynomad.policy.rules import deadline_decision


class GuardedPolicy(ABC):
    """A guarded policy chooses only while there is time to spare, and then the safety net does."""

    keeps_safety_net_machine: ClassVar[bool] = True
    """Whether a machine that the safety net launched runs to the end, as in the paper."""

    @abstractmethod
    def choose(self, situation: Situation) -> Decision:
        """Return what to try now, best first.

        The caller has checked that there is time to spare.
        """

    def probes(self, situation: Situation) -> Sequence[Zone]:
        return []

    def is_home(self, situation: Situation, zone: Zone) -> bool:
        """Return whether the policy prefers this zone, so that the safety net tries it first."""
        return True

    def decide(self, situation: Situation) -> Decision:
        """Return the safety net's decision if one is due, and otherwise the policy's own choice.

        The planner does not call this: it is for users' policies that build on a built-in one.
        """
        forced = deadline_decision(situation, partial(self.is_home, situation))
        return forced or self.choose(situation)
