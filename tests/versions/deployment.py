"""An install of Airflow running on Postgres, with the three clouds and connections to them."""

import os
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from demo import postgres
from demo.airflow import Airflow
from tests.packaging.airflow_2 import Airflow2
from tests.packaging.installs import CHECKOUT, KEEP_BYTECODE, Install
from tests.versions.clouds import CLOUDS
from tests.versions.job import Job
from tests.versions.needs import lacking

LIBRARY = Path(__file__).parent / "library"
INSTALLS = CHECKOUT / ".venv-versions"
"""Kept between runs: compiling an install's bytecode and deleting it take most of a minute."""

SETTINGS = {
    "AIRFLOW__CORE__EXECUTOR": "LocalExecutor",
    "AIRFLOW__CORE__PARALLELISM": "3",
    # A busy machine must not pass for a dead triggerer, which would be an adoption of its own.
    "AIRFLOW__TRIGGERER__TRIGGERER_HEALTH_CHECK_THRESHOLD": "30",
    "PYTHONPATH": str(LIBRARY),
    # Should a connection not be found, the SDK must not find the developer's own account.
    "AWS_ACCESS_KEY_ID": "",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
}


def install_with_clouds(name, constraints, url, *requirements, python=sys.executable):
    """The package at `url` with every cloud's extra, and Postgres's drivers."""
    ours = f"airflow-skynomad[amazon,google,kubernetes] @ {url}"
    drivers = ("psycopg2-binary", "asyncpg")
    return Install(INSTALLS / name, constraints, ours, *drivers, *requirements, python=python)


@dataclass(frozen=True)
class Deployment:
    folder: Path
    airflow: Airflow
    clouds: dict

    def start(self, scenario, cloud):
        """Run the DAG that `scenarios.scenario(scenario, cloud)` made."""
        return Job(self, f"{scenario}_{cloud}", self.clouds[cloud])


@contextmanager
def deployed(install, folder, dags, settings=lambda clouds: {}, harness=Airflow):
    """`settings` gives more of Airflow's environment, once the clouds have their addresses.

    The connections are in the database: from the environment, a trigger would read them without
    asking Airflow. A process can hold one deployment at a time, as it has one AWS emulator.
    """
    if not (programs := postgres.find_programs()):
        lacking("Postgres, which .ci/run installs")
    with ExitStack() as stack:
        database = stack.enter_context(postgres.running(programs, folder / "postgres.out"))
        clouds = {name: stack.enter_context(kind(folder)) for name, kind in CLOUDS.items()}
        fence = clouds["gcp"].fake.fence
        stack.enter_context(mock.patch.dict(os.environ, fence))
        env = {
            **fence,
            **SETTINGS,
            **KEEP_BYTECODE,
            **{f"RESULTS_{name.upper()}": cloud.results.url for name, cloud in clouds.items()},
            "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": database,
            "SCENARIOS_FOLDER": str(folder),
            **settings(clouds),
        }
        kind = Airflow2 if install.versions()["apache-airflow"].startswith("2.") else harness
        airflow = stack.enter_context(kind(folder / "airflow", dags, env, install.python))
        for cloud in clouds.values():
            for conn_id, text in cloud.connections.items():
                airflow.add_connection(conn_id, text)
        yield Deployment(folder, airflow, clouds)
