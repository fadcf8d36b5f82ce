"""A sweep by dynamic task mapping. Each run is a job of its own, and none holds a worker."""

from collections.abc import Sequence

from airflow.sdk import DAG, task

from airflow_skynomad import Aws, SkyNomadOperator


@task
def total(runs: Sequence[dict[str, float]]) -> float:
    return sum(run["cost_usd"] for run in runs)


with DAG("mapped_sweep", schedule=None, doc_md=__doc__):
    sweep = SkyNomadOperator.partial(
        task_id="finetune",
        setup="python3 -m pip install torch transformers accelerate",
        command='python3 train.py --steps "$STEPS"',
        workdir="jobs/finetune",
        work="3h",
        deadline="8h",
        placements=[Aws(gpus="L4:1", regions=["us-west-2", "us-east-2"])],
    ).expand(env=[{"STEPS": steps} for steps in (25_000, 50_000, 100_000)])
    total(sweep.output)
