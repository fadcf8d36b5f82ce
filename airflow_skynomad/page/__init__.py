"""A job as a page of HTML. Nothing here knows Airflow or reaches a cloud."""
