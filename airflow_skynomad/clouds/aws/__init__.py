"""This package runs jobs on EC2 and keeps their data in S3."""
