"""The SkyNomad paper's policy."""

from airflow_skynomad.policy.paper.policy import Paper

__all__ = ["Paper"]
