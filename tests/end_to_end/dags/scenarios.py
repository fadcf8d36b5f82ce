"""One DAG for each test, with a cloud of its own in a folder named after it."""

import os
import sys
from pathlib import Path

from airflow.sdk import DAG

from airflow_skynomad import Local, SkyNomadOperator

FOLDER = Path(os.environ["SCENARIOS_FOLDER"])
SPIRALS = Path(os.environ["SCENARIOS_EXAMPLES"], "jobs/spirals")


def scenario(dag_id, trace="steady", **args):
    cloud = Local(FOLDER / dag_id, trace=FOLDER / "traces" / trace, speedup=600)
    defaults = {
        "placements": [cloud],
        "workdir": "jobs",
        "work": "10s",
        "deadline": "10m",
        "cold_start": "2s",
        "probe_interval": "10s",
        "poll_interval": "0.5s",
    }
    return DAG(dag_id, schedule=None, default_args=defaults | args)


def gated(dag_id):
    return [sys.executable, "gated.py", str(FOLDER / f"{dag_id}.gate")]


with scenario("moved", trace="west_then_east", workdir=str(SPIRALS), work="30s", deadline="120s"):
    data = str(FOLDER / "points.csv")
    SkyNomadOperator(
        task_id="job", command=[sys.executable, "train.py", "--data", data, "--steps", "1400"]
    )

with scenario("adopted"):
    SkyNomadOperator(task_id="job", command=gated("adopted"))

with scenario("marked"):
    # The second process would outlive a kill that reached only the command.
    SkyNomadOperator(task_id="job", command="sleep 600 & echo Both running; sleep 600")

with scenario("no_spot", trace="dry", work="25s", deadline="50s"):
    # `work` is far more than it needs, so that a busy test machine does not make it late.
    SkyNomadOperator(task_id="job", command="sleep 1")

with scenario("retried"):
    SkyNomadOperator(task_id="job", command="bash fails_once.sh", retries=1, retry_delay=1)

with scenario("mapped"):
    SkyNomadOperator.partial(
        task_id="job", command='printf %s "$WORD" > "$SKYNOMAD_OUTPUT_DIR/le mot.txt"'
    ).expand(env=[{"WORD": "crème brûlée"}, {"WORD": 'it\'s "$HOME"'}])

with scenario("inline"):
    SkyNomadOperator(
        task_id="job",
        command='echo {{ dag.dag_id }} > "$SKYNOMAD_OUTPUT_DIR/name"',
        output_url=(FOLDER / "inline-output").as_uri(),
    )
