"""Runs a machine from its boot to its end, by calling the agent's other packages."""
