"""This package holds a job's journal, the lease on it, and the estimates made from it."""
