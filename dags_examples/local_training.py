"""Extract, train and publish on the `Local` cloud, which needs no account. `make demo` runs this.

Its market runs 720 times faster than the clock, so 5 seconds of training are billed as an hour.
"""

from __future__ import annotations

import json
import math
import os
import shutil
import sys
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from airflow.sdk import DAG, task

from airflow_skynomad import Local, SkyNomadOperator

FOLDER = Path(os.environ.get("SKYNOMAD_DEMO_FOLDER", "~/skynomad-demo")).expanduser()
TRACE = os.environ.get("SKYNOMAD_DEMO_TRACE") or None
# Some hours after this, the synthetic market's cheapest region runs dry for eight hours.
START_SECONDS = 0 if TRACE else 248 * 3600

cloud = Local(
    FOLDER / "cloud",
    trace=TRACE,
    zones=os.environ.get("SKYNOMAD_DEMO_ZONES", "").split() or None,
    trace_start=float(os.environ.get("SKYNOMAD_DEMO_TRACE_START") or START_SECONDS),
    speedup=720,
)


@task
def extract() -> str:
    """Write the training data: points on two interleaved spirals."""
    rows = []
    for index in range(1000):
        radius, label = 0.2 + index / 500, index % 2
        angle = 5 * radius + math.pi * label
        rows.append(f"{radius * math.cos(angle)},{radius * math.sin(angle)},{label}\n")
    FOLDER.mkdir(parents=True, exist_ok=True)
    data = FOLDER / "spirals.csv"
    data.write_text("".join(rows))
    return str(data)


@task
def publish(training: Any) -> str:
    """Copy the model to where its users would look for it."""
    output = Path(url2pathname(urlparse(training["output_url"]).path))
    metrics = json.loads((output / "metrics.json").read_text())
    print(f"Publishing a model with an accuracy of {metrics['accuracy']:.1%}")
    return str(shutil.copy(output / "weights.npy", FOLDER / "published.npy"))


with DAG("local_training", schedule=None, doc_md=__doc__):
    train = SkyNomadOperator(
        task_id="train",
        command=[sys.executable, "train.py", "--data", "{{ ti.xcom_pull(task_ids='extract') }}"],
        workdir="jobs/spirals",
        work="48s",
        deadline="85s",
        placements=[cloud],
        # The defaults suit jobs of hours. These are scaled down with the job.
        cold_start="2s",
        probe_interval="10s",
        poll_interval="0.5s",
    )
    extract() >> train
    publish(train.output)
