"""The loop's view of real buckets."""
