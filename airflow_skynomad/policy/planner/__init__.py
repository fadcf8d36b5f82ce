"""The one decision of each step. Start at `plan.py`."""
