"""Fine-tune distilgpt2 with the Hugging Face `Trainer`, on the `Local` cloud.

The `python` on the machine's PATH needs torch, transformers and accelerate.
"""

import os
from pathlib import Path

from airflow.sdk import DAG

from airflow_skynomad import Local, SkyNomadOperator

FOLDER = Path(os.environ.get("SKYNOMAD_DEMO_FOLDER", "~/skynomad-demo")).expanduser()

# A machine does not inherit Airflow's environment. HF_TOKEN belongs in `secrets=`, not here.
HUB_SETTINGS = ("HF_HOME", "HF_ENDPOINT", "HF_HUB_", "REQUESTS_CA_BUNDLE", "SSL_CERT_")

with DAG("huggingface_finetune", schedule=None, params={"steps": 200}, doc_md=__doc__) as dag:
    SkyNomadOperator(
        task_id="finetune",
        command="python train.py --steps {{ params.steps }}",
        workdir="jobs/finetune",
        env={name: value for name, value in os.environ.items() if name.startswith(HUB_SETTINGS)},
        work="10m",
        deadline="30m",
        placements=[Local(FOLDER / "cloud", trace=os.environ.get("SKYNOMAD_DEMO_TRACE") or None)],
        # The defaults suit jobs of hours.
        cold_start="10s",
        poll_interval="1s",
    )
