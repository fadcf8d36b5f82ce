"""The default policy."""

from airflow_skynomad.policy.forecast.policy import Forecast

__all__ = ["Forecast"]
