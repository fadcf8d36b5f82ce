"""This package stores folders as snapshots in buckets, and restores them, through one interface."""
