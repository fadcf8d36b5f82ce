"""This package implements `@task.skynomad`, which runs a Python function as the job."""
