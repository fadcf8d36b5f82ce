"""The simulator runs the real scheduler loop on a virtual clock, against a market trace."""
