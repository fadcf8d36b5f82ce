import json
from pathlib import Path

import pytest

from demo import machines
from demo.airflow import Airflow
from demo.reference import EXAMPLES

TICKS = 3600

# The scenarios play one tick a second.
# Zone: (spot machines in each tick, spot price, on-demand price).
TRACES = {
    "steady": {"west-a": ([1] * TICKS, 1, 4)},
    "west_then_east": {
        "west-a": ([1] * 25 + [0] * TICKS, 0.5, 4),
        "east-a": ([0] * 22 + [1] * TICKS, 0.5, 4),
    },
    # The cheapest on demand is neither the first, the last, nor the cheapest spot.
    "dry": {
        "east-a": ([0] * TICKS, 1, 5),
        "north-a": ([0] * TICKS, 2, 3),
        "west-a": ([0] * TICKS, 1, 4),
    },
}


def write_trace(folder, zones):
    folder.mkdir(parents=True)
    rows = ["cloud,region,zone,from_second,spot_usd_per_hour,on_demand_usd_per_hour"]
    for zone, (counts, spot, on_demand) in zones.items():
        trace = {"metadata": {"gap_seconds": 600}, "data": counts}
        (folder / f"{zone}.json").write_text(json.dumps(trace))
        rows.append(f"local,{zone.removesuffix('-a')},{zone},0,{spot},{on_demand}")
    (folder / "prices.csv").write_text("\n".join(rows))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds the traces, each scenario's cloud, and Airflow's home."""
    folder = tmp_path_factory.mktemp("scenarios")
    for name, zones in TRACES.items():
        write_trace(folder / "traces" / name, zones)
    yield folder
    machines.power_off(folder)


@pytest.fixture(scope="module")
def idle_airflow(folder):
    """With no database and no component yet."""
    env = {"SCENARIOS_FOLDER": str(folder), "SCENARIOS_EXAMPLES": str(EXAMPLES)}
    airflow = Airflow(folder / "airflow", Path(__file__).parent / "dags", env)
    yield airflow
    airflow.stop()


@pytest.fixture(scope="module")
def airflow(idle_airflow):
    with idle_airflow as running:
        yield running
