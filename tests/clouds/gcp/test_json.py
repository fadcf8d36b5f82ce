"""What we send and read as plain JSON, against the SDK's model of the API."""

import json

import pytest
from google.cloud import compute_v1 as compute
from google.protobuf.json_format import MessageToDict

from airflow_skynomad.clouds.gcp.machines import Node, list_nodes
from airflow_skynomad.clouds.gcp.operation import Failure, Operation, read_operation
from airflow_skynomad.errors import SkyNomadError
from benchmarks.stand_ins.fields import select
from tests.clouds.gcp.test_launch import probe
from tests.test_import_cost import modules_after


def as_sent(message):
    return MessageToDict(type(message).pb(message))


@pytest.mark.parametrize(
    ("num_nodes", "kind"), [(1, compute.Instance), (2, compute.BulkInsertInstanceResource)]
)
@pytest.mark.parametrize(
    "given",
    [
        {},
        {
            "machine_type": "n1-standard-4",
            "accelerators": {"nvidia-tesla-t4": 2},
            "network_tags": ["ssh"],
            "subnets": {"us-central1": "gpus"},
            "external_ip": False,
        },
    ],
)
async def test_a_launch_is_spelled_as_the_sdk_would_spell_it(
    gcp, connect, monkeypatch, num_nodes, kind, given
):
    bodies, create = [], gcp.engine._create
    monkeypatch.setattr(
        gcp.engine, "_create", lambda call, *rest: bodies.append(call.body) or create(call, *rest)
    )
    cloud = connect("us-central1", **given)
    await cloud.launch(probe(cloud, num_nodes, zone="b"))
    [body] = bodies
    assert json.loads(body) == as_sent(kind.from_json(body))


def test_a_listing_asks_for_all_that_it_reads_on_every_page_and_no_script(
    gcp, connect, monkeypatch
):
    machine = compute.Instance(
        name="one",
        status="TERMINATED",
        labels={"skynomad-job": "j", "skynomad-token": "t", "skynomad-expires": "9"},
        creation_timestamp="1969-12-31T16:00:01.000-08:00",
        last_stop_timestamp="1969-12-31T16:00:02.000-08:00",
        scheduling={"provisioning_model": "SPOT"},
        metadata={"items": [{"key": "startup-script", "value": "a long script"}]},
    )
    pages = {
        None: {"items": {"zones/us-west1-a": {"warning": {"code": "UNREACHABLE"}}}},
        "2": {"unreachables": ["zones/us-east1-b"]},
        "3": {
            "items": {
                "zones/us-central1-a": {"instances": [machine, {"name": "another's"}]},
                "zones/us-central1-b": {"warning": {"code": "NO_RESULTS_ON_PAGE"}},
            }
        },
    }
    pages[None]["next_page_token"], pages["2"]["next_page_token"] = "2", "3"
    sent = []

    def answer(call):
        page = compute.InstanceAggregatedList(pages[call.query.get("pageToken")])
        sent.append(select(as_sent(page), call.query["fields"]))
        return sent[-1]

    monkeypatch.setattr(gcp.engine, "_list", answer)
    listing = list_nodes(connect().clients())

    node = Node("one", "us-central1-a", "j", "t", 1, True, True, False, 2.0, 1.0, 9.0)
    assert listing.nodes == [node]
    assert listing.groups("another", "us-central1") == []
    for region in ("us-west1", "us-east1"):
        with pytest.raises(SkyNomadError, match=f"could not reach {region}-"):
            listing.groups("j", region)
    assert "script" not in str(sent)


def test_an_operation_gives_each_error_with_its_reasons():
    details = [{"help_": {}}, {"error_info": {"reason": "stockout"}}]
    errors = [{"code": "A"}, {"code": "B", "message": "No.", "error_details": details}]
    failed = compute.Operation(name="launch", status="DONE", error={"errors": errors})
    assert read_operation(as_sent(failed)) == Operation(
        "launch", True, (Failure("A", "", ()), Failure("B", "No.", ("stockout",)))
    )


def test_a_job_does_not_load_the_compute_sdk(tmp_path):
    loaded = modules_after("import airflow_skynomad.clouds.gcp.connection", tmp_path)
    assert "airflow_skynomad.clouds.gcp.launch" in loaded
    assert "google.cloud.compute_v1" not in loaded
