"""This package holds what tasks share: market history, earlier runs, budgets and quota queues."""
