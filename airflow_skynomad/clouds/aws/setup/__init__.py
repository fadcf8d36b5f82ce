"""This package prepares an AWS account for its first job."""
