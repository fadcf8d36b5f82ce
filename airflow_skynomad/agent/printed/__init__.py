"""Finds the job's progress in what its command prints. Start reading at `watch`."""
