"""Prepares a Google Cloud project for its first job."""
