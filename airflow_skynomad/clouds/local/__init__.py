"""This package is the local cloud, whose machines are processes and whose buckets are folders."""
