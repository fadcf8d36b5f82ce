import pytest

from airflow_skynomad.clouds import credentials
from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.interface import Refused


def test_jobs_share_clients_until_the_connection_changes(aws, monkeypatch):
    monkeypatch.setattr(credentials, "REREAD_SECONDS", 0.0)
    one, other = (connect(aws.placement()).account for _ in range(2))
    assert one.client("sts", "us-west-2") is other.client("sts", "us-west-2")
    monkeypatch.setenv("AIRFLOW_CONN_AWS_DEFAULT", aws.connection("rotated"))
    one.client("sts", "us-west-2").get_caller_identity()
    assert aws.layer.calls[-1].caller == "rotated"


def test_a_role_is_assumed_once_for_all_regions(aws, monkeypatch):
    role = "arn:aws:iam::123456789012:role/launcher"
    monkeypatch.setenv("AIRFLOW_CONN_AWS_DEFAULT", aws.connection(role_arn=role))
    cloud = connect(aws.placement())
    for region in cloud.regions:
        identity = cloud.account.client("sts", region.name).get_caller_identity()
        assert ":assumed-role/launcher/" in identity["Arn"]
    assert len(aws.calls("sts:AssumeRole")) == 1


def test_a_misspelt_connection_does_not_fall_back_on_the_hosts_credentials(aws):
    with pytest.raises(Refused, match="no Airflow connection 'aws_prdo'"):
        connect(aws.placement(conn_id="aws_prdo")).account.clients()


def test_clients_outlast_their_connection_only_for_a_while(aws, monkeypatch):
    monkeypatch.setattr(credentials, "REREAD_SECONDS", 0.0)
    account = connect(aws.placement()).account
    before = account.clients()
    monkeypatch.delenv("AIRFLOW_CONN_AWS_DEFAULT")
    assert account.clients() is before
    monkeypatch.setattr(credentials, "GRACE_SECONDS", 0.0)
    with pytest.raises(Refused, match="no Airflow connection") as raised:
        account.clients()
    assert raised.value.may_pass
