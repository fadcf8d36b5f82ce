"""This package runs jobs on Compute Engine and keeps their data in Cloud Storage."""
