"""Prepares an AWS account for its first job."""
