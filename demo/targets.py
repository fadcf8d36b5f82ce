"""This module holds the targets that the demo must meet on its default market."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

LEAST_SAVING = 0.40
MOST_MACHINES = 6


def saving(summary: Mapping[str, Any]) -> float:
    """Return the share of the on-demand price that the task saved."""
    return float(1 - summary["cost_usd"] / summary["on_demand_cost_usd"])


def shortfalls(summary: Mapping[str, Any], machines: int) -> list[str]:
    """Return each target that the task missed, in words."""
    checks = [
        (summary["preemptions"] > 0, "it showed no preemption"),
        (summary["migrations"] > 0, "it showed no move between regions"),
        (machines <= MOST_MACHINES, f"it launched {machines} machines, more than {MOST_MACHINES}"),
        (
            saving(summary) >= LEAST_SAVING,
            f"it saved {saving(summary):.1%} of the on-demand price, less than {LEAST_SAVING:.0%}",
        ),
    ]
    return [text for is_met, text in checks if not is_met]
