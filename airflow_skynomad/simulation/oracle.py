"""This module builds the paper's SkyNomad(o), a policy that knows the true spot lifetimes."""

from __future__ import annotations

from airflow_skynomad.policy.model import Situation, Zone
from airflow_skynomad.policy.paper.policy import Paper
from airflow_skynomad.simulation.model import Case


def paper_oracle(case: Case) -> Paper:
    """Return the paper's policy with its predicted lifetimes replaced by those in the trace."""

    def true_lifetime_hours(situation: Situation, zone: Zone) -> float:
        # Round, because converting hours back to seconds does not always give the same second.
        now = round(case.start_seconds + situation.now_hours * 3600, 6)
        return (case.market[zone.name].lost_at(now, case.num_nodes) - now) / 3600

    return Paper(predict_lifetime=true_lifetime_hours)
