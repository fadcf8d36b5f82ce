import json
from dataclasses import replace

import pytest

from airflow_skynomad import Aws, Gcp
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.synthetic import SYNTHETIC_ZONES
from airflow_skynomad.placements import Local, check_placements, placement_from_dict


def test_a_placement_survives_the_trip_through_a_triggers_arguments(tmp_path):
    placement = Local(tmp_path, zones=list(SYNTHETIC_ZONES[:2]), speedup=600)
    assert placement_from_dict(json.loads(json.dumps(placement.to_dict()))) == placement


@pytest.mark.parametrize(
    ("placement", "shown"),
    [
        (Aws("g6.xlarge", ["us-west-2"]), "Aws(instance_type='g6.xlarge', regions=('us-west-2',))"),
        (
            Gcp("g2-standard-4", ["us-east1"], external_ip=False, disk_gb=200),
            "Gcp(machine_type='g2-standard-4', regions=('us-east1',), external_ip=False)",
        ),
        (Local("/cloud", speedup=60), "Local(root='/cloud', speedup=60.0)"),
    ],
)
def test_a_placement_is_shown_without_its_defaults(placement, shown):
    assert repr(placement) == shown


def test_a_misspelt_zone_suggests_the_right_one(tmp_path):
    zone = SYNTHETIC_ZONES[0]
    with pytest.raises(BadArgument, match=f"no zone 'x{zone}'. Did you mean '{zone}'"):
        Local(tmp_path, zones=[f"x{zone}"])


@pytest.mark.parametrize(
    ("name", "value"),
    [("root", ""), ("zones", []), ("speedup", 0), ("speedup", "fast"), ("trace_start", -1)],
)
def test_a_wrong_field_is_named(name, value):
    with pytest.raises(BadArgument, match=rf"Local\({name}="):
        Local(**{"root": "cloud", name: value})


def test_a_template_is_checked_once_it_is_rendered(tmp_path):
    placement = Local(tmp_path, speedup="{{ params.speedup }}")

    def render_as(text):
        return lambda value: text if value == "{{ params.speedup }}" else value

    assert placement.rendered(render_as("60")).speedup == 60
    with pytest.raises(BadArgument, match="speedup='-1'"):
        placement.rendered(render_as("-1"))


@pytest.mark.parametrize("value", [[], None, "us-east-1", ["us-east-1"]])
def test_placements_must_list_a_place(value):
    with pytest.raises(BadArgument, match="must list at least one place"):
        check_placements(value)


def test_placements_share_one_clock(tmp_path):
    with pytest.raises(BadArgument, match="same speedup"):
        check_placements([Local(tmp_path / "a"), Local(tmp_path / "b", speedup=2)])


@pytest.mark.parametrize("place", [Aws("g5.xlarge", "us-east-2"), Gcp("g2-standard-4", "us-east1")])
def test_capacity_scores_are_stored_only_when_on(place):
    for off in (None, False, "False"):
        assert "capacity_scores" not in replace(place, capacity_scores=off).to_dict()
    for on in (True, "True"):
        stored = json.dumps(replace(place, capacity_scores=on).to_dict())
        assert placement_from_dict(json.loads(stored)).capacity_scores is True
    with pytest.raises(BadArgument, match=r"capacity_scores='yes'\) must be True or False"):
        replace(place, capacity_scores="yes")


def test_a_placement_may_be_given_as_its_dict():
    places = (Aws("g5.xlarge", "us-east-2", tags={"a": "b"}), Gcp("g2-standard-4", "us-east1"))
    assert check_placements([places[0].to_dict(), places[1]]) == places
    assert check_placements(places[1].to_dict()) == places[1:]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"root": "/a"}, '"kind" is None'),
        ({"kind": "read"}, "one of aws, gcp, kubernetes, local"),
        ({"kind": "local", "root": "/a", "speedupp": 2}, "no field 'speedupp'.*speedup"),
        ({"kind": "aws", "instance_type": "g5.xlarge"}, "Aws lacks regions"),
        ({"kind": "local", "root": "/a", "speedup": -1}, "speedup=-1"),
    ],
)
def test_a_wrong_dict_says_what_is_wrong(given, said):
    with pytest.raises(BadArgument, match=said):
        check_placements([given])


def test_an_upstream_result_in_a_field_names_the_way_that_works():
    from airflow_skynomad.sdk import DAG, task

    with DAG("nightly", schedule=None):
        region = task(lambda: "us-east-2", task_id="choose")()
    for regions in (region, [region]):
        with pytest.raises(BadArgument, match=r"regions=.*placements=choose\(\)"):
            Aws("g5.xlarge", regions)
