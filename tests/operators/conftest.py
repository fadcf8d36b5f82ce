import pytest


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where a job's DAG and cloud live. Lets a waiting job end, should its test fail."""
    monkeypatch.setenv("AIRFLOW__SKYNOMAD__DEPLOYMENT", "tests")
    yield tmp_path
    (tmp_path / "go").touch()
