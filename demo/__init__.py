"""A real Airflow on loopback, for the demo and the end-to-end tests. Not part of the wheel."""
