"""This package gives a batch's shards their files, and delivers and records their results."""
