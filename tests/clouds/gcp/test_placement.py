import json

import pytest

from airflow_skynomad import Gcp
from airflow_skynomad.clouds import credentials
from airflow_skynomad.clouds.gcp import connection
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements import placement_from_dict


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"regions": ["us-centrall1"]}, "Did you mean 'us-central1'"),
        ({"regions": ["europ-west4"]}, "Did you mean 'europe-west4'"),
        ({"regions": ["us-east-1"]}, "Did you mean 'us-east1'"),
        ({"regions": ["us-east1-b"]}, "is a zone"),
        ({"machine_type": "g6.xlarge"}, "a machine type"),
        ({"labels": {"skynomad-job": "x"}}, "labels"),
        ({"subnets": {"us-west1": "x"}}, "not in its regions"),
    ],
)
def test_a_mistake_fails_at_parse_time(arguments, words):
    with pytest.raises(BadArgument, match=words):
        Gcp(**{"machine_type": "g2-standard-4", "regions": ["us-east1"], **arguments})


def test_a_placement_in_new_regions_survives_a_trigger():
    placement = Gcp(
        "n1-standard-4",
        ["europe-west15", "antarctica-south1"],
        accelerators={"nvidia-tesla-t4": 1},
        impersonation_chain="a@example.com",
        external_ip=False,
    )
    assert placement_from_dict(json.loads(json.dumps(placement.to_dict()))) == placement


def test_a_missing_connection_is_named(connect):
    with pytest.raises(BadArgument, match="'nowhere' gives no Google Cloud credentials"):
        connect(conn_id="nowhere")


def test_clients_are_shared_until_the_connection_is_read_again(gcp, connect, monkeypatch):
    assert connect().clients() is connect("us-west1").clients()
    monkeypatch.setattr(credentials, "REREAD_SECONDS", 0.0)
    cloud, name = connect(project="other"), "AIRFLOW_CONN_GOOGLE_CLOUD_DEFAULT"
    monkeypatch.setenv(name, gcp.env[name].replace("airflow@", "rotated@"))
    assert cloud.clients().credentials.service_account_email.startswith("rotated@")
    assert cloud.regions[0].account == "google_cloud_default/other"


def test_clients_outlast_an_outage_of_the_secrets_backend(connect, monkeypatch):
    def unreachable(conn_id):
        raise ConnectionError("the vault is down")

    monkeypatch.setattr(credentials, "REREAD_SECONDS", 0.0)
    cloud = connect()
    before = cloud.clients()
    monkeypatch.setattr(connection.GoogleBaseHook, "get_connection", staticmethod(unreachable))
    assert cloud.clients() is before
    with pytest.raises(SkyNomadError, match="the vault is down"):
        connect(project="other")


def test_clients_outlast_their_connection_only_for_a_while(connect, monkeypatch):
    monkeypatch.setattr(credentials, "REREAD_SECONDS", 0.0)
    cloud = connect()
    before = cloud.clients()
    monkeypatch.delenv("AIRFLOW_CONN_GOOGLE_CLOUD_DEFAULT")
    assert cloud.clients() is before
    monkeypatch.setattr(credentials, "GRACE_SECONDS", 0.0)
    with pytest.raises(BadArgument, match="gives no Google Cloud credentials") as raised:
        cloud.clients()
    assert raised.value.may_pass
