"""Whole jobs through the real loop, journal and checkpoint logic, with seeded faults."""
