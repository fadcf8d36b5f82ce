"""Callbacks, an outlet and the decorator. Each callback leaves a line in `conventions.calls`."""

import os
from pathlib import Path

from airflow.sdk import DAG, Asset, task

from airflow_skynomad import Local, SkyNomadOperator

FOLDER = Path(os.environ["SCENARIOS_FOLDER"])


def note(what):
    def callback(context):
        with (FOLDER / "conventions.calls").open("a") as calls:
            print(
                context["ti"].task_id,
                what,
                context.get("deadline_risk", {}).get("zone"),
                file=calls,
            )

    return callback


def common(name, trace="steady"):
    return {
        "placements": [Local(FOLDER / name, trace=FOLDER / "traces" / trace, speedup=600)],
        "work": "10m",
        "cold_start": "2s",
        "poll_interval": "1s",
    }


with DAG("conventions", schedule=None):
    SkyNomadOperator(
        task_id="job",
        command=f'until [ -e "{FOLDER}/conventions.gate" ]; do sleep 0.5; done',
        deadline="5m",
        outlets=[Asset("conventions_model")],
        on_deadline_at_risk=note("at risk"),
        on_success_callback=note("success"),
        **common("conventions", trace="dry"),
    )
    SkyNomadOperator(
        task_id="doomed",
        command="exit 3",
        deadline="30m",
        retries=1,
        retry_delay=0,
        on_retry_callback=note("retry"),
        on_failure_callback=note("failure"),
        **common("conventions_doomed"),
    )

    @task
    def words():
        return ["crème brûlée", 'it\'s "$HOME"']

    @task.skynomad(
        deadline="30m", on_deadline_at_risk=note("at risk"), **common("conventions_task")
    )
    def shout(word, mark):
        return word.upper() + mark

    shout.partial(mark="!").expand(word=words())
