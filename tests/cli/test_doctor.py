import json
import sys

import pytest

from airflow_skynomad.cli import COMMANDS, main
from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.placements.kinds import provider_of

DAG = """
from airflow.sdk import DAG
from airflow_skynomad import Local, SkyNomadOperator
with DAG("nightly"):
    for name in ("train", "evaluate"):
        SkyNomadOperator(task_id=name, command="true", work="1h", placements=[Local({root!r})])
"""


def findings(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_with_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"\n  skynomad {command} " in capsys.readouterr().out


def test_a_launch_runs_a_job_through_a_move_and_leaves_nothing(skynomad, tmp_path):
    result = skynomad("doctor", "--local", tmp_path, "--launch", "--json")
    assert result.returncode == 0, result.stderr
    assert "resumed in another region" in findings(result)[-1]["detail"]
    assert "| The checkpoint arrived" in result.stderr
    assert [path for path in (tmp_path / "buckets").rglob("*") if path.is_file()] == []
    assert len(list(tmp_path.glob("machines/*/ended.json"))) == 2


def test_a_problem_comes_with_its_fix_and_stops_the_launch(skynomad, tmp_path):
    (tmp_path / "file").touch()
    result = skynomad("doctor", "--local", tmp_path / "file", "--launch")
    assert result.returncode == 1
    assert "Fix: Give Local a root that Airflow can write to." in result.stdout
    assert "launch: not tried" in result.stdout


def test_placements_come_from_a_task_in_a_dag_file(skynomad, tmp_path):
    (tmp_path / "dag.py").write_text(DAG.format(root=str(tmp_path / "cloud")))
    vague = skynomad("doctor", "--dag", tmp_path / "dag.py")
    assert vague.returncode == 2
    assert "nightly.evaluate, nightly.train" in vague.stderr
    result = skynomad("doctor", "--dag", tmp_path / "dag.py", "--task", "train", "--json")
    assert findings(result)[0]["detail"].startswith((tmp_path / "cloud").as_uri())


@pytest.mark.parametrize(
    ("written", "checked", "is_said"), [(4, 4, False), ("4", 4, False), ("{{ params.n }}", 1, True)]
)
def test_the_checks_are_for_the_tasks_gang(
    tmp_path, monkeypatch, capsys, written, checked, is_said
):
    def diagnose(cloud, num_nodes):
        yield Finding("quota", None, Health.OK, f"room for {num_nodes}")

    monkeypatch.setattr(provider_of("local"), "diagnose", diagnose)
    # The command would leave these changed.
    monkeypatch.setenv("_AIRFLOW_PROCESS_CONTEXT", "server")
    monkeypatch.setenv("AIRFLOW__LOGGING__LOGGING_LEVEL", "ERROR")
    monkeypatch.setattr(sys, "path", list(sys.path))
    source = DAG.format(root=str(tmp_path)).replace("work=", f"num_nodes={written!r}, work=")
    (tmp_path / "dag.py").write_text(source)
    assert main(["doctor", "--dag", str(tmp_path / "dag.py"), "--task", "train"]) == 0
    out, err = capsys.readouterr()
    assert out.split(": ")[-1] == f"room for {checked}\n"
    assert ("Give --num-nodes" in err) is is_said


@pytest.mark.parametrize(("cloud", "field"), [("aws", "instance_type"), ("gcp", "machine_type")])
def test_it_proves_an_account_through_its_connection(skynomad, request, cloud, field):
    account = request.getfixturevalue(cloud)
    place = account.placement()
    for region in place.regions if cloud == "aws" else ():
        account.add_route_out(region)
    flags = [f"--{cloud}", getattr(place, field), ",".join(place.regions)]
    result = skynomad("doctor", *flags, f"--{cloud}-conn-id", place.conn_id, "--launch", "--json")
    assert result.returncode == 0, result.stdout + result.stderr
    checks = {finding["check"] for finding in findings(result)}
    assert checks >= {"credentials", "permissions", "quota", "image", "network", "launch"}
    assert not account.alive
