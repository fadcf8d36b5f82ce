"""This package prepares a Google Cloud project for its first job."""
