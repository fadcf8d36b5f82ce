"""Simpler policies, to compare with."""
