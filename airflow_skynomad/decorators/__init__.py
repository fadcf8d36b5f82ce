"""`@task.skynomad`: a Python function as the job."""
