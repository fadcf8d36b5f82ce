import logging

import pytest

from tests.fakes.kubernetes.cluster import Cluster
from tests.fakes.kubernetes.control_plane import ControlPlane
from tests.fakes.kubernetes.kubelet import Kubelet


@pytest.fixture(scope="session")
def plane(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("control-plane")) as started:
        yield started


@pytest.fixture
def kubelet(plane, tmp_path):
    started = Kubelet(plane, tmp_path / "pods")
    yield started
    started.close()


@pytest.fixture
def bare_cluster(plane, kubelet, aws, monkeypatch):
    """A namespace in which Airflow has no rights yet."""
    made = Cluster(plane, aws, monkeypatch)
    yield made
    made.close()


@pytest.fixture
def cluster(bare_cluster, capsys, caplog):
    bare_cluster.set_up()
    capsys.readouterr()
    caplog.set_level(logging.INFO, "airflow_skynomad")
    return bare_cluster
