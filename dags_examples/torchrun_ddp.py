"""Train on two nodes with `torchrun` and DistributedDataParallel, on the `Local` cloud.

The machine's PATH needs `torchrun`.
"""

import os
from pathlib import Path

from airflow.sdk import DAG

from airflow_skynomad import Local, SkyNomadOperator

FOLDER = Path(os.environ.get("SKYNOMAD_DEMO_FOLDER", "~/skynomad-demo")).expanduser()

with DAG("torchrun_ddp", schedule=None, params={"steps": 20_000}, doc_md=__doc__) as dag:
    SkyNomadOperator(
        task_id="train",
        # torchrun kills workers 30 s after SIGTERM. For a slower save, add --shutdown-timeout.
        command=(
            "torchrun --nnodes $SKYNOMAD_NUM_NODES --node-rank $SKYNOMAD_NODE_RANK"
            " --master-addr $MASTER_ADDR --master-port $MASTER_PORT"
            " train.py --steps {{ params.steps }}"
        ),
        workdir="jobs/ddp",
        num_nodes=2,
        # Local's nodes share one host. Leave this out on a real cloud.
        env={"GLOO_SOCKET_IFNAME": "lo"},
        work="10m",
        deadline="30m",
        placements=[Local(FOLDER / "cloud", trace=os.environ.get("SKYNOMAD_DEMO_TRACE") or None)],
        # The defaults suit jobs of hours.
        cold_start="10s",
        poll_interval="1s",
    )
