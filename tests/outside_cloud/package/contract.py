"""The Acme cloud keeps the contract. This file runs where the package is installed."""

import pytest
from skynomad_acme.emulator import Emulator

from airflow_skynomad.testing import CloudContract


class TestAcme(CloudContract):
    @pytest.fixture
    def emulator(self, tmp_path):
        with Emulator(tmp_path) as started:
            yield started
