"""Every hour, end orphaned machines and delete stale copies.

List every region that your jobs use, with their connections:
`Aws("g6.xlarge", regions=["us-west-2", "us-east-2"], conn_id="aws_default")`.
The machine type does not matter here.
"""

import os
from pathlib import Path

from airflow.sdk import DAG, task

from airflow_skynomad import Local, clean_up

FOLDER = Path(os.environ.get("SKYNOMAD_DEMO_FOLDER", "~/skynomad-demo")).expanduser()
PLACEMENTS = [Local(FOLDER / "cloud", trace=os.environ.get("SKYNOMAD_DEMO_TRACE") or None)]

with DAG(
    "skynomad_cleanup",
    schedule="@hourly",
    catchup=False,
    max_active_runs=1,
    is_paused_upon_creation=True,
    doc_md=__doc__,
) as dag:

    @task
    def cleanup() -> None:
        clean_up(PLACEMENTS, delete=True, older_than="30d")

    cleanup()
