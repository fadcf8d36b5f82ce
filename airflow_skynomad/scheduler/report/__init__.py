"""The task log, its copy in the bucket, and the summary."""
