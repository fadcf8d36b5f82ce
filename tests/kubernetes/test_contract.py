import pytest

from airflow_skynomad.testing import CloudContract
from tests.fakes.kubernetes.kubelet import IMAGE


class TestKubernetes(CloudContract):
    image = IMAGE

    @pytest.fixture
    def emulator(self, cluster, kubelet):
        kubelet.add_node(gpus=2)
        return cluster
