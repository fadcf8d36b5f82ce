"""Score a folder of texts. The checkpoint is only an index of how far the job has got."""

from airflow.sdk import DAG

from airflow_skynomad import Gcp, SkyNomadOperator

with DAG("batch_inference", schedule=None, params={"bucket": "my-bucket"}, doc_md=__doc__):
    SkyNomadOperator(
        task_id="score",
        command="python3 score.py",
        workdir="jobs/score",
        inputs={"texts": "gs://{{ params.bucket }}/texts"},
        output_url="gs://{{ params.bucket }}/scores/{{ run_id }}",
        work="3h",
        deadline="8h",
        placements=[Gcp("g2-standard-8", regions=["us-central1", "us-east4", "us-west1"])],
    )
