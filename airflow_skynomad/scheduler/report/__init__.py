"""This package writes the task log, its copy in the bucket, and the job's summary."""
