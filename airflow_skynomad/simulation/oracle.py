"""The paper's SkyNomad(o): its policy, told how long each zone's spot capacity will last."""

from __future__ import annotations

from airflow_skynomad.policy.model import Situation, Zone
from airflow_skynomad.policy.paper.policy import Paper
from airflow_skynomad.simulation.model import Case


def paper_oracle(case: Case) -> Paper:
    def true_lifetime_hours(situation: Situation, zone: Zone) -> float:
        # Rounded, since hours do not always turn back into the same second.
        now = round(case.start_seconds + situation.now_hours * 3600, 6)
        return (case.market[zone.name].lost_at(now, case.num_nodes) - now) / 3600

    return Paper(predict_lifetime=true_lifetime_hours)
