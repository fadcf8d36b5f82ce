"""This package implements the policy of the SkyNomad paper."""

from airflow_skynomad.policy.paper.policy import Paper

__all__ = ["Paper"]
