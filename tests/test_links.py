from types import SimpleNamespace

import pytest

from airflow_skynomad.links.consoles import log_url, machine_url, output_url
from airflow_skynomad.policy.model import Region, Zone
from airflow_skynomad.scheduler.state.kept_log import KeptLog


@pytest.mark.parametrize(
    ("region", "ending"),
    [
        (Region("aws", "conn", "eu-1"), "/ec2/home?region=eu-1#Instances:tag:skynomad-token=f00"),
        (Region("gcp", "conn/lab", "eu-1"), "/zones/eu-1a/instances/skynomad-f00-0?project=lab"),
        (Region("gcp", "conn", "eu-1"), "/zones/eu-1a/instances/skynomad-f00-0"),
    ],
)
def test_machine_link_names_the_launch(region, ending):
    assert machine_url(Zone(region, "eu-1a", "gpu"), "f00").endswith(ending)


@pytest.mark.parametrize(
    ("url", "console"),
    [
        ("s3://b/a b&c/", "https://console.aws.amazon.com/s3/buckets/b?prefix=a%20b%26c/"),
        ("gs://b/out/1", "https://console.cloud.google.com/storage/browser/b/out/1"),
        ("file:///out", ""),
    ],
)
def test_output_link_opens_the_folder_where_there_is_a_console(url, console):
    assert output_url(url) == console


@pytest.mark.parametrize(
    ("url", "console"),
    [
        ("s3://b/logs/j/", "https://console.aws.amazon.com/s3/buckets/b?prefix=logs/j/"),
        ("gs://b/logs/j/", "https://console.cloud.google.com/storage/browser/b/logs/j"),
        ("", ""),
    ],
)
def test_log_link_opens_the_logs_folder_once_it_is_known(url, console):
    assert log_url(SimpleNamespace(log=KeptLog(url))) == console
