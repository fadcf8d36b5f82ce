"""Keeps every test away from the developer's own Airflow and from metadata servers."""

import atexit
import gc
import logging
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import pytest

# With Airflow and the clouds' SDKs loaded, collecting at the default rate takes up to a third of a
# test's processor time.
gc.set_threshold(50_000)

# Set on import, because Airflow reads its home when a test module first imports it.
_home = tempfile.mkdtemp(prefix="skynomad-tests-")
atexit.register(shutil.rmtree, _home, ignore_errors=True)

for _name in [name for name in os.environ if name.startswith("AIRFLOW_")]:
    del os.environ[_name]
os.environ.update(
    AIRFLOW_HOME=_home,
    AIRFLOW__CORE__LOAD_EXAMPLES="False",
    AWS_EC2_METADATA_DISABLED="true",
    NO_GCE_CHECK="true",
)

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
# Under `nohup` they would ignore SIGHUP too. A handler, unlike that, is not inherited.
if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)

# `make test` leaves these out, and every test that starts a cloud's emulator.
HEAVY = (
    "chaos/",
    "end_to_end/",
    "outside_cloud/",
    "packaging/",
    "versions/",
    "agent/run/test_activity.py",
    "agent/run/test_folders.py",
    "agent/shard/test_shard.py",
    "agent/snapshot/test_properties.py",
    "clouds/test_contract.py",
    "clouds/test_first_run.py",
    "cli/test_doctor.py",
    "cli/test_logs.py",
    "cli/test_report.py",
    "operators/test_clouds.py",
    "operators/test_timetables.py",
    "operators/test_whole_dag.py",
    "triggers/test_accounts.py",
    "scheduler/act/test_prune.py",
    "scheduler/decide/test_capacity.py",
    "scheduler/decide/test_cluster.py",
    "scheduler/report/test_kept_log.py",
    "scheduler/sharing/test_giving_way.py",
    "scheduler/sharing/test_learning.py",
    "scheduler/sharing/test_quotas.py",
    "scheduler/state/test_speeds.py",
    "scheduler/test_damage.py",
    "simulation/test_properties.py",
    "test_damaged_records.py",
    "test_gangs.py",
    "test_known_failures.py",
    "test_trust.py",
    "test_troubled_jobs.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        path = item.path.relative_to(Path(__file__).parent).as_posix()
        if path.startswith(HEAVY) or {"aws", "gcp"} & set(item.fixturenames):
            item.add_marker(pytest.mark.heavy)


def _account(fake, monkeypatch):
    with fake as account:
        for name, value in account.env.items():
            monkeypatch.setenv(name, value)
        yield account


@pytest.fixture
def local(tmp_path, monkeypatch):
    from tests.fakes.local import FakeLocal

    yield from _account(FakeLocal(tmp_path / "local"), monkeypatch)


@pytest.fixture
def aws(tmp_path_factory, monkeypatch):
    from tests.fakes.aws import FakeAws

    yield from _account(FakeAws(tmp_path_factory.mktemp("aws")), monkeypatch)


@pytest.fixture
def gcp(tmp_path_factory, monkeypatch):
    from tests.fakes.gcp import FakeGcp

    yield from _account(FakeGcp(tmp_path_factory.mktemp("gcp")), monkeypatch)


@pytest.fixture(autouse=True)
def _no_scheduler_to_wait_for(monkeypatch):
    if trigger := sys.modules.get("airflow_skynomad.triggers.skynomad"):
        monkeypatch.setattr(trigger, "LEAST_DEFERRAL_SECONDS", 0.0)


@pytest.fixture(autouse=True)
def _forget_masked_secrets():
    """Airflow compiles every secret so far into one pattern, each time that it masks another."""
    yield
    if masker := sys.modules.get("airflow.sdk._shared.secrets_masker"):
        masker.reset_secrets_masker()


@pytest.fixture(autouse=True)
def _undo_what_a_command_sets():
    """`skynomad` sets Airflow's variables and our logger for its process, which here goes on."""
    log = logging.getLogger("airflow_skynomad")
    before = log.handlers, log.propagate, log.level
    yield
    log.handlers, log.propagate = before[:2]
    log.setLevel(before[2])
    for name in ("_AIRFLOW_PROCESS_CONTEXT", "AIRFLOW__LOGGING__LOGGING_LEVEL"):
        os.environ.pop(name, None)
