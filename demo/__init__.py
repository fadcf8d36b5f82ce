"""This package runs a real Airflow for the demo and the end-to-end tests. The wheel omits it."""
