import pytest

from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.operators import deployment
from airflow_skynomad.operators.deployment import deployment_id


class Airflow:
    """One installation's Variables, and a clock that runs `meanwhile` at the first pause."""

    def __init__(self, monkeypatch):
        self.variables = {}
        self.now = 1_700_000_000.0
        self.meanwhile, self.unreadable_until = [], 0.0
        monkeypatch.setattr(deployment, "Variable", self)
        monkeypatch.setattr(deployment, "time", self)

    def get(self, key, default):
        return default if self.now < self.unreadable_until else self.variables.get(key, default)

    def keys(self, prefix):
        return [key for key in self.variables if key.startswith(prefix)]

    def set(self, key, value, description):
        self.variables[key] = value

    def time(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        while self.meanwhile:
            self.meanwhile.pop()()


@pytest.fixture
def airflow(monkeypatch):
    return Airflow(monkeypatch)


def test_the_configured_name_wins_and_no_variable_is_made(airflow, monkeypatch):
    monkeypatch.setenv("AIRFLOW__SKYNOMAD__DEPLOYMENT", "production")
    assert deployment_id() == "production"
    assert airflow.variables == {}


def test_a_generated_id_is_kept_and_later_tasks_do_not_wait(airflow):
    first = deployment_id()
    settled_at = airflow.now
    assert deployment_id() == first
    assert airflow.now == settled_at


def test_two_installations_differ_by_default(airflow, monkeypatch):
    staging = deployment_id()
    Airflow(monkeypatch)
    assert deployment_id() != staging


def test_a_task_that_loses_the_race_takes_the_winners_id(airflow):
    rival = {"skynomad_deployment": "rival@1700000001"}
    airflow.meanwhile.append(lambda: airflow.variables.update(rival))
    assert deployment_id() == "rival"


def test_a_variable_set_by_an_administrator_is_used_as_it_is(airflow):
    airflow.variables["skynomad_deployment"] = "staging"
    assert deployment_id() == "staging"


@pytest.mark.parametrize(("can_list", "outage_seconds"), [(True, 50), (False, 4)])
def test_an_id_that_cannot_be_read_for_a_while_is_not_replaced(
    airflow, monkeypatch, can_list, outage_seconds
):
    if not can_list:
        monkeypatch.delattr(Airflow, "keys")
    airflow.variables["skynomad_deployment"] = "production"
    airflow.unreadable_until = airflow.now + outage_seconds
    assert deployment_id() == "production"


def test_an_id_that_stays_unreadable_is_an_error(airflow):
    airflow.variables["skynomad_deployment"] = "production"
    airflow.unreadable_until = float("inf")
    with pytest.raises(SkyNomadError, match="exists, but cannot be read"):
        deployment_id()
    assert airflow.variables == {"skynomad_deployment": "production"}


def test_an_airflow_that_cannot_list_variables_gets_an_id_too(airflow, monkeypatch):
    monkeypatch.delattr(Airflow, "keys")
    assert airflow.variables == {}
    assert f"{deployment_id()}@1700000006" == airflow.variables["skynomad_deployment"]
