import time

import pytest

from airflow_skynomad.agent.protocol import Boot, Mailbox
from airflow_skynomad.clouds.interface import JobTag, Request
from airflow_skynomad.connections.aws import connect
from airflow_skynomad.policy.model import Mode, Zone
from tests.fakes.aws import FakeAws


@pytest.fixture
def aws(tmp_path, monkeypatch):
    with FakeAws(tmp_path) as fake:
        for name, value in fake.env.items():
            monkeypatch.setenv(name, value)
        yield fake


@pytest.fixture
def cloud(aws):
    return connect(aws.placement())


@pytest.fixture
def job():
    return JobTag("train-1", 0.0)


@pytest.fixture
def request_for(job):
    """A probe in us-west-2a, unless told otherwise."""

    def request_for(cloud, token="a", *, mode=Mode.SPOT, nodes=1, boots=False, job=job):
        zone, boot = Zone(cloud.regions[0], "us-west-2a", cloud.placement.instance_type), None
        if boots:
            url = cloud.store(zone.region).url
            boot = Boot(url, Mailbox("j/", 1), int(time.time()) + 90, 0.2, num_nodes=nodes)
        return Request(job, token * 32, zone, mode, nodes, boot, 1000.0)

    return request_for
