"""This package turns what the loop has observed into input for the planner in `policy`."""
