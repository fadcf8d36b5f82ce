"""Runs one shard of a batch, whose command works through a list of files and marks each done."""
