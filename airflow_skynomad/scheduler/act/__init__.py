"""Launching, moving, stopping and delivering."""
