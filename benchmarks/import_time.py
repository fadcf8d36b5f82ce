"""Measure the time that importing and constructing the operator adds to the parse of a DAG.

Each sample is a new interpreter that has already built a DAG with one ordinary task. It exits 1 if
the median is over the limit.
"""

import os
import statistics
import subprocess
import sys
import tempfile

LIMIT_MS = 50
SAMPLES = 7

PARSE = """
import time
from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG

with DAG("nightly", schedule="@daily"):
    EmptyOperator(task_id="extract")
    start = time.perf_counter()
    from airflow_skynomad import Local, SkyNomadOperator

    SkyNomadOperator(task_id="train", command="true", work="14h", placements=[Local("cloud")])
    print((time.perf_counter() - start) * 1000)
"""


def added_ms(home: str) -> float:
    env = {**os.environ, "AIRFLOW_HOME": home}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    output = subprocess.check_output([sys.executable, "-c", PARSE], cwd=home, env=env, text=True)
    return float(output.splitlines()[-1])


def main() -> int:
    with tempfile.TemporaryDirectory() as home:
        added_ms(home)  # Compiles the bytecode, as installing does.
        samples = sorted(added_ms(home) for _ in range(SAMPLES))
    median = statistics.median(samples)
    print(
        f"The operator adds {median:.1f} ms to a DAG parse (median of {SAMPLES}, "
        f"{samples[0]:.1f} to {samples[-1]:.1f}; limit {LIMIT_MS})."
    )
    return int(median >= LIMIT_MS)


if __name__ == "__main__":
    sys.exit(main())
