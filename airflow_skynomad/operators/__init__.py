"""The operator: from a task's arguments and context to a job."""
