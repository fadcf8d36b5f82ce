"""The embedded cloud: machines are processes, and buckets are folders."""
