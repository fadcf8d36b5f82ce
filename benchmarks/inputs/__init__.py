"""This benchmark measures how fast many small files reach a machine, and leave it."""
