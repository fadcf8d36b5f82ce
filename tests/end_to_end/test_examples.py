import os
import subprocess
import sys

from demo.reference import EXAMPLES

COUNT_DAGS = """
import sys
from airflow.dag_processing.dagbag import DagBag

bag = DagBag(sys.argv[1], safe_mode=False)
assert not bag.import_errors, bag.import_errors
print(*sorted(stat.file.rpartition("/")[2] + f":{stat.dag_num}" for stat in bag.dagbag_stats))
"""


def test_every_example_holds_one_dag_and_no_job_is_parsed(tmp_path):
    env = {k: v for k, v in os.environ.items() if not k.startswith("AIRFLOW")}
    env |= {"AIRFLOW_HOME": str(tmp_path), "AIRFLOW__CORE__LOAD_EXAMPLES": "False"}

    parse = subprocess.run(
        [sys.executable, "-c", COUNT_DAGS, EXAMPLES], env=env, capture_output=True, text=True
    )

    assert parse.returncode == 0, parse.stderr
    expected = [f"{path.name}:1" for path in sorted(EXAMPLES.glob("*.py"))]
    assert parse.stdout.splitlines()[-1].split() == expected
