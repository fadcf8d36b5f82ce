"""This package implements the loop's storage interfaces on real buckets."""
