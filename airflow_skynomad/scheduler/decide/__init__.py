"""Turns what the loop has observed into the planner's input. The planner itself is in `policy`."""
