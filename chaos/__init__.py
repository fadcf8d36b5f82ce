"""The fault campaign runs whole jobs through the real scheduler while it injects seeded faults."""
