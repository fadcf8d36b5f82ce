"""These tests load users' own policies by their import paths."""

import asyncio
import re
import subprocess
import sys
from pathlib import Path

import pytest
from airflow.sdk.exceptions import AirflowException, AirflowFailException, TaskDeferralError

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.policy.registry import check_policy_name, load_policy
from airflow_skynomad.simulation.clock import run_virtually
from tests.fakes.simulated import HOUR, Market, SimulatedCloud, Workload
from tests.operators.tries import WAITS, TaskTry, alive, quick_task, start_driving, until
from tests.policy.situations import situation, spot, tried

MANUAL = Path(__file__).parents[2] / "docs/internals/adding-a-policy.md"
FIRST = """
from dataclasses import replace
from airflow_skynomad.policy import Choice, Decision

class Mine:
    def decide(self, situation):
        offer = situation.offers[0]
        return {}

mine = Mine()
make = lambda: mine
"""
SOUND = FIRST.format("Decision([Choice(offer, 'first')])")


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("AIRFLOW__SKYNOMAD__DEPLOYMENT", "tests")
    yield (tmp_path / "my_policies.py").write_text
    sys.modules.pop("my_policies", None)


def test_the_example_in_the_manual_waits_for_cheap_spot_and_meets_the_deadline(install):
    example = re.search(r"(?s)```python\n(from airflow_skynomad.policy .*?)```", MANUAL.read_text())
    install(example[1])
    markets = [Market("west-a", 1.5, up=((1, 2),)), Market("east-a", 2.5, on_demand=11.0)]
    cloud = SimulatedCloud(markets, Workload(3 * HOUR), policy=load_policy("my_policies:Bargains"))
    outcome = run_virtually(cloud.run(6))

    assert cloud.route == [("west-a", "spot"), ("west-a", "on_demand")]
    assert outcome.summary["deadline_met"]


@pytest.mark.parametrize("tail", [":Mine", ".Mine", ":mine", ":make"])
def test_a_path_may_name_a_class_an_instance_or_a_function(install, tail):
    install(SOUND)
    offer = spot("west-a", 1.0)
    assert tried(load_policy(f"my_policies{tail}").decide(situation([offer]))) == [offer]


@pytest.mark.parametrize("path", ["a:", ":B", "a.b:C:D", "a/b.py:C", "my-pkg:Mine", "a..B", dict])
def test_a_malformed_path_is_refused_with_an_example(path):
    with pytest.raises(BadArgument, match=r"such as 'my_pkg\.policies:Mine'"):
        check_policy_name(path)


def test_checking_a_path_imports_neither_it_nor_any_policy():
    script = (
        "import sys; from airflow_skynomad.policy.registry import check_policy_name as check;"
        "check('wave:Error'); print([m for m in sys.modules if 'policy.' in m or m == 'wave'])"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert loaded == "['airflow_skynomad.policy.registry']\n"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import not_installed", "cannot be imported.*No module named 'not_installed'.*triggerer"),
        ("", "cannot be imported.*no attribute 'Mine'"),
        ("class Mine(:", "cannot be imported: SyntaxError"),
        ("Mine = 3", "not a policy: 'int' has no method decide"),
        ("def Mine(situation): ...", "failed when called with no arguments"),
    ],
)
def test_the_worker_refuses_what_is_no_policy_before_touching_a_cloud(
    install, tmp_path, source, message
):
    install(source)
    task = quick_task(tmp_path, "true", policy="my_policies:Mine")
    with pytest.raises(AirflowFailException, match=message):
        TaskTry(task).defer()
    assert not (tmp_path / "cloud").exists()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("None", "returned None, not a Decision"),
        ("Decision(Choice(offer, ''))", "not a list of Choice"),
        ("Decision([offer])", "not a Choice"),
        ("Decision([Choice(replace(offer, usd_per_hour=0), '')])", "not in situation.offers"),
    ],
)
def test_a_wrong_answer_names_the_policy_and_its_fault(install, answer, message):
    install(FIRST.format(answer))
    with pytest.raises(BadArgument, match=f"'my_policies:Mine' is at fault.*{message}"):
        load_policy("my_policies:Mine").decide(situation([spot("west-a", 1.0)]))


def test_a_probe_of_a_zone_that_is_not_on_offer_is_refused(install):
    install(f"{SOUND}Mine.probes = lambda self, situation: ['west-a']")
    with pytest.raises(BadArgument, match="it probed 'west-a'"):
        load_policy("my_policies:Mine").probes(situation([spot("west-a", 1.0)]))


@pytest.mark.parametrize("fault", ["1 / 0", "None"])
async def test_a_policy_that_fails_mid_job_leaves_no_machine(install, tmp_path, fault):
    sound = "Decision([Choice(o, 'any') for o in situation.offers if o.mode == 'on_demand'])"
    flag = tmp_path / "break"
    install("import os" + FIRST.format(f"{fault} if os.path.exists({str(flag)!r}) else {sound}"))
    task = quick_task(tmp_path, WAITS.format(tmp_path), policy="my_policies:Mine")
    attempt = await asyncio.to_thread(TaskTry(task).defer)
    driving, job = await start_driving(attempt.trigger(), tmp_path)
    flag.touch()

    if fault == "None":
        with pytest.raises(AirflowException, match="is at fault"):
            await asyncio.to_thread(attempt.resume, await driving)
    else:
        with pytest.raises(ZeroDivisionError):
            await driving
        crash = "__fail__", {"error": "Trigger failure"}, attempt.context
        with pytest.raises(TaskDeferralError):
            await asyncio.to_thread(attempt.task.resume_execution, *crash)
    await until(lambda: not alive(job))
