import pytest

from tests.fakes.gcp import FakeGcp


@pytest.fixture
def gcp(tmp_path, monkeypatch):
    with FakeGcp(tmp_path) as fake:
        for name, value in fake.env.items():
            monkeypatch.setenv(name, value)
        yield fake
