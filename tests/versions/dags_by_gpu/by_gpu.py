"""All that a new user gives: a GPU and regions."""

from airflow_skynomad import Aws, Gcp, SkyNomadOperator
from airflow_skynomad.sdk import DAG

with DAG("by_gpu", schedule=None):
    for place in (Aws(gpus="L4:4", regions=["us-west-2"]), Gcp(gpus="L4:4", regions=["us-east1"])):
        SkyNomadOperator(
            task_id=place.kind,
            command="nvidia-smi -L",
            work="2h",
            deadline="2h50m",
            placements=[place],
        )
