"""This package holds the Airflow operators, which turn a task's arguments into a job."""
