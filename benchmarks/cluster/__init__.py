"""Measures what a job costs beside a busy cluster, against other ways to use that cluster."""
