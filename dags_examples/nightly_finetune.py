"""A nightly fine-tune on AWS. It ends an hour before the next night's run is due."""

from datetime import UTC, datetime
from typing import Any

from airflow.sdk import DAG, task

from airflow_skynomad import Aws, SkyNomadOperator


@task
def publish(training: Any) -> None:
    print(f"The model is in {training['output_url']}, and cost ${training['cost_usd']}")


with DAG(
    "nightly_finetune",
    schedule="0 2 * * *",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    is_paused_upon_creation=True,
    doc_md=__doc__,
):
    finetune = SkyNomadOperator(
        task_id="finetune",
        setup="python3 -m pip install torch transformers accelerate",
        command="python3 train.py --steps 200000",
        workdir="jobs/finetune",
        work="6h",
        margin="1h",
        placements=[Aws(gpus="L4:1", regions=["us-west-2", "us-east-2", "us-east-1"])],
        checkpoint_gb=2,
        max_cost_usd=20,
        retries=1,
    )
    publish(finetune.output)
