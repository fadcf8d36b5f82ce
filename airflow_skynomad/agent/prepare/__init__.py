"""This package prepares a machine, by fetching the job's secrets, data and container image."""
