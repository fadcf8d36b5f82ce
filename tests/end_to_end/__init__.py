"""A package, so that its modules share one Airflow, which stops after the last of them."""
