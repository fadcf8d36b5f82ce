"""Runs a job on several nodes, which exchange messages and save one checkpoint together."""
