"""A function and a batch of more shards than the cluster has GPUs."""

import json
import os

from airflow.sdk import DAG, task

from airflow_skynomad import SkyNomadBatch

PLACEMENT = json.loads(os.environ["PLACEMENT"])
SHARED = {"image": os.environ["IMAGE"], "placements": [PLACEMENT], "poll_interval": "1s"}
UPPER = """while read -r file; do
  tr a-z A-Z < "$file" > "$SKYNOMAD_OUTPUT_DIR/$(basename "$file")"
  echo "$file" >> "$SKYNOMAD_DONE_FILE"
done < "$SKYNOMAD_FILES"
"""

with DAG("on_cluster", schedule=None):

    @task.skynomad(work="1m", deadline="2h", **SHARED)
    def double(number):
        return 2 * number

    double(21)
    SkyNomadBatch(
        group_id="upper",
        files=f"{PLACEMENT['bucket']}/texts/*.txt",
        work_per_file="40m",
        deadline="3h",
        command=UPPER,
        output_url=f"{PLACEMENT['bucket']}/upper",
        max_shards=3,
        **SHARED,
    )
