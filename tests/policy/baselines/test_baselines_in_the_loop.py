"""These tests run the baselines on machines that lose unsaved work."""

import math

import pytest

from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.policy.registry import load_policy
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.simulation.clock import run_virtually
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload

GUARANTEED = ["up", "up-s", "up-a", "up-ap", "sagemaker-spot", "on-demand"]


def run(cloud, name):
    cloud.policy = load_policy(name)
    return run_virtually(cloud.run(6, poll_seconds=120))


def three_zones(last_hour=math.inf, save_every=1800):
    markets = [
        Market("west-a", 1.0, up=((0, 1.5),)),
        Market("west-b", 3.0, up=((0, last_hour),)),
        Market("east-a", 2.0, on_demand=9.0, up=((0, last_hour),)),
    ]
    return SimulatedCloud(markets, Workload(4 * HOUR, save_every, saves_when_asked=False))


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("up-s", [("west-a", "spot"), ("east-a", "spot")]),
        ("up-a", [("west-a", "spot"), ("west-b", "spot")]),
        ("up-ap", [("west-a", "spot"), ("east-a", "spot")]),
        ("sagemaker-spot", [("west-a", "spot"), ("west-b", "spot")]),
        ("spot-only", [("west-a", "spot"), ("east-a", "spot")]),
        ("on-demand", [("east-a", "on_demand")]),
    ],
)
def test_each_baseline_resumes_from_the_checkpoint_where_its_rule_says(name, route):
    cloud = three_zones()
    outcome = run(cloud, name)

    assert cloud.route == route
    # Preempted after 82 minutes of work, of which two half hours were saved.
    assert [machine.restored_seconds for machine in cloud.workers] == [0, HOUR][: len(route)]
    assert outcome.summary["deadline_met"]
    assert not cloud.alive


@pytest.mark.parametrize("save_every", [1800, math.inf])
@pytest.mark.parametrize("name", GUARANTEED)
def test_the_deadline_is_met_when_spot_dries_up_and_takes_unsaved_work(name, save_every):
    cloud = three_zones(last_hour=2.5, save_every=save_every)
    outcome = run(cloud, name)

    assert outcome.summary["deadline_met"]
    assert cloud.output.get("work") == b"14400"
    assert not cloud.alive


@pytest.mark.parametrize("name", ["up", "sagemaker-spot"])
@pytest.mark.parametrize(("sold_out", "region"), [(None, "west"), ("west", "east")])
def test_a_confined_policy_leaves_home_only_when_on_demand_fails_there(name, sold_out, region):
    cloud = three_zones(last_hour=1.5)
    launch = cloud.launch

    async def launch_unless_sold_out(request):
        if request.mode is Mode.ON_DEMAND and request.zone.region.name == sold_out:
            raise Refused(Cause.NO_CAPACITY, "sold out")
        await launch(request)

    cloud.launch = launch_unless_sold_out
    outcome = run(cloud, name)

    assert set(cloud.route) == {("west-a", "spot"), (f"{region}-a", "on_demand")}
    assert outcome.result is Result.SUCCEEDED
    assert outcome.summary["deadline_met"]
