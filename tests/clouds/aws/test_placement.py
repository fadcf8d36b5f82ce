import json
from dataclasses import fields
from pathlib import Path

import pytest

from airflow_skynomad import Aws
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements import placement_from_dict


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regions": ["us-wset-2"]}, "Did you mean 'us-west-2'"),
        ({"regions": ["us-east1"]}, "Did you mean 'us-east-1'"),
        ({"regions": ["ue-central-1"]}, "not an AWS region"),
        ({"regions": ["us-east-2a"]}, "Did you mean 'us-east-2'"),
        ({"instance_type": "g2-standard-48"}, "EC2 instance type"),
        ({"subnets": ["subnet-1"]}, "dict of region"),
        ({"subnets": {"us-west-1": ["subnet-1"]}}, "not in its regions"),
        ({"security_groups": {"us-west-2": ["web"]}}, "sg-0a1b2c3d"),
        ({"tags": {"skynomad-job": "mine"}}, "no key that starts"),
    ],
)
def test_a_mistake_is_named_when_the_dag_is_parsed(arguments, message):
    with pytest.raises(BadArgument, match=message):
        Aws(**{"instance_type": "g6.xlarge", "regions": ["us-west-2", "us-east-2"]} | arguments)


def test_a_region_that_we_have_never_heard_of_is_usable():
    regions = ("sa-west-1", "us-gov-west-1", "eusc-de-east-1")
    assert Aws("p6-b200.48xlarge", regions).regions == regions


def test_it_survives_rendering_and_a_triggers_arguments():
    written = Aws("g6.xlarge", "{{ r }}", subnets={"us-west-2": "subnet-1"}, tags={"team": ""})
    placement = written.rendered(lambda value: "us-west-2" if value == "{{ r }}" else value)
    assert placement_from_dict(json.loads(json.dumps(placement.to_dict()))) == placement
    assert placement.in_region("subnets", "us-west-2") == ("subnet-1",)


def test_the_manual_has_every_argument():
    manual = (Path(__file__).parents[3] / "docs/reference/aws.md").read_text()
    assert [field.name for field in fields(Aws) if f"`{field.name}`" not in manual] == []
