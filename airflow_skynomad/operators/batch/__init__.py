"""This package defines `SkyNomadBatch` and its three tasks: split, shard and collect."""
