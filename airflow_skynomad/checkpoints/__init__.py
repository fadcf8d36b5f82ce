"""Snapshots, manifests and migration over one small storage interface."""
