"""One job over both clouds. All offers are ranked together, with the price of moving between."""

from airflow.sdk import DAG

from airflow_skynomad import Aws, Gcp, SkyNomadOperator

with DAG("two_clouds", schedule=None, doc_md=__doc__):
    SkyNomadOperator(
        task_id="finetune",
        # A container makes the two clouds' machines alike.
        image="pytorch/pytorch:2.6.0-cuda12.4-cudnn9-runtime",
        setup="pip install 'transformers<5' accelerate",
        command="python train.py --steps 200000",
        workdir="jobs/finetune",
        work="6h",
        deadline="10h",
        checkpoint_gb=2,
        placements=[
            Aws("g6.xlarge", regions=["us-west-2", "us-east-2"]),
            Gcp("g2-standard-4", regions=["us-central1", "us-east4"]),
            # `work` is for the L4 above. Time your own job to learn another GPU's speed.
            Aws("g4dn.xlarge", regions=["us-west-2"], speed=0.5),
        ],
    )
