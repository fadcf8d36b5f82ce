"""This package reads the clouds and the agents, and records what they say in the journal."""
