"""Spot markets as data: recorded traces, and seeded synthetic ones."""
