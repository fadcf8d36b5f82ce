"""Decides where the job runs at each step. Start reading at `plan.py`."""
