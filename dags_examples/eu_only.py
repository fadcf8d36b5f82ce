"""No checkpoint, log or journal leaves the regions listed, and so none leaves the EU."""

from airflow.sdk import DAG

from airflow_skynomad import Aws, SkyNomadOperator

with DAG("eu_only", schedule=None, doc_md=__doc__):
    SkyNomadOperator(
        task_id="finetune",
        setup="python3 -m pip install torch transformers accelerate",
        command="python3 train.py --steps 200000",
        workdir="jobs/finetune",
        secrets={"HF_TOKEN": "hugging_face_token"},
        work="6h",
        deadline="12h",
        # London is eu-west-2 and Zurich is eu-central-2, so the prefix alone does not mean the EU.
        placements=[Aws("g5.xlarge", regions=["eu-central-1", "eu-west-1", "eu-north-1"])],
    )
