"""Renders a job as an HTML page, without using Airflow or calling a cloud."""
