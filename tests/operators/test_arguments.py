"""What a DAG's author writes: checks, templates, mapping, defaults and serialisation."""

import inspect
import json
import re
import warnings
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG
from airflow.sdk.exceptions import AirflowFailException
from airflow.serialization.serialized_objects import DagSerialization

from airflow_skynomad import Local, SkyNomadOperator
from airflow_skynomad.cli.run_arguments import PAIRS
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.operators.arguments import FLAGS, READERS, read_arguments
from tests.operators.tries import TaskTry

REQUIRED = {"command": "true", "work": "1h", "placements": [Local("/cloud")]}


def task_with(dag=None, **arguments):
    return SkyNomadOperator(task_id="train", dag=dag or DAG("nightly"), **REQUIRED | arguments)


def rendered(task, **of_the_try):
    return read_arguments(TaskTry(task, **of_the_try).render()._argument_values())


WRONG = [
    ({"command": " "}, "command=' ' is not a command"),
    ({"command": []}, r"command=\[\] is not a command"),
    ({"command": ["python", None]}, r"command\[1\] is None"),
    ({"command": "echo \0"}, "command holds a NUL"),
    ({"setup": 3}, "setup=3 is not a command"),
    ({"placements": []}, "placements"),
    ({"placements": ["us-east-1"]}, "placements"),
    ({"work": "a while"}, "work"),
    ({"work": timedelta(hours=-1)}, "work"),
    ({"work": None}, "work"),
    ({"work_error": -0.1}, "work_error=-0.1 is not a fraction"),
    ({"work_error": "nan"}, "work_error='nan' is not a fraction"),
    ({"work_error": True}, "work_error=True is not a fraction"),
    ({"work_error": "2h"}, "work_error='2h' is not a fraction"),
    ({"work_error": 15}, 'work_error=15 is more than 300%. For 15%, write 0.15 or "15%"'),
    ({"work_error": "301%"}, "more than 300%. Raise work instead"),
    ({"progress": r"step (\d+"}, "progress=.* is not a regular expression: missing"),
    ({"progress": "TQDM"}, "progress='TQDM' has no groups. Give \"tqdm\""),
    ({"progress": r"(\d+) (\d+)/(\d+)"}, "has 3 groups"),
    ({"progress": r"(?P<done>\d+)"}, "has only one of the groups done and total"),
    ({"progress": True}, "progress=True is not a pattern"),
    ({"progress": re.compile(rb"(\d+)%")}, "is not a pattern"),
    ({"poll_interval": "0s"}, "poll_interval"),
    ({"sla": "-1h"}, "sla"),
    ({"deadline": "tonight"}, "deadline.*datetime"),
    ({"deadline": "2025-13-01"}, "deadline='2025-13-01' is not a time"),
    ({"env": ["A=1"]}, "env is a list"),
    ({"env": {"A=B": "1"}}, "env has the key 'A=B'"),
    ({"env": {"A": None}}, r"env\['A'\] is None"),
    ({"workdir": 7}, "workdir=7 is not a path"),
    ({"checkpoint_gb": -1}, "checkpoint_gb=-1 is not a size"),
    ({"checkpoint_gb": "nan"}, "checkpoint_gb='nan' is not a size"),
    ({"policy": "papr"}, "policy='papr' is unknown. Did you mean 'paper'"),
    ({"if_late": "failed"}, "if_late='failed' is unknown. Did you mean 'fail'"),
    ({"output_url": "results/"}, "output_url='results/' is not a bucket URL"),
]


@pytest.mark.parametrize(("arguments", "message"), WRONG)
def test_a_wrong_argument_fails_the_parse_and_is_named(arguments, message):
    with pytest.raises(BadArgument, match=message):
        task_with(**arguments)
    with pytest.raises(BadArgument, match=message):
        SkyNomadOperator.partial(task_id="train", **arguments)


def test_every_argument_is_checked_and_documented():
    names = set(inspect.signature(SkyNomadOperator.__init__).parameters) - {"self", "kwargs"}
    manual = (Path(__file__).parents[2] / "docs/reference/operator.md").read_text()
    assert names == {*READERS, "on_deadline_at_risk"}, (
        "An argument needs a parameter of SkyNomadOperator.__init__ and a field of Arguments."
    )
    undescribed = [name for name in names if f":param {name}:" not in SkyNomadOperator.__doc__]
    assert undescribed == [], "Add a :param line to the docstring of SkyNomadOperator."
    unlisted = [name for name in names if f"| `{name}` |" not in manual]
    assert unlisted == [], "Add a row to the table of arguments in docs/reference/operator.md."


def test_every_argument_that_applies_without_a_dag_has_a_flag():
    without = READERS.keys() - {*FLAGS, *PAIRS, "command", "placements", "keep_checkpoint"}
    assert without == {"sla"}, "Add its flag's placeholder and help to its field in Arguments."


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"work": "{{ ds }}"}, "work.*2025-03-10"),
        ({"workdir": "no/such", "deadline": "2h"}, "workdir='no/such' is not a folder"),
        ({}, "no deadline"),
    ],
)
def test_what_is_wrong_only_at_run_time_fails_without_a_retry(arguments, message):
    attempt = TaskTry(task_with(**arguments))
    with pytest.raises(AirflowFailException, match=message):
        attempt.render().execute(attempt.context)


def test_defaults_are_the_documented_ones():
    spec = rendered(task_with()).job_spec()
    assert spec.program.argv == ("bash", "-c", "true")
    assert (spec.work_seconds, spec.cold_start_seconds, spec.checkpoint_gb) == (3600, 360, 0)
    assert (spec.probe_seconds, spec.poll_seconds, spec.if_late) == (7200, 30, "run")


@pytest.mark.parametrize(
    ("given", "share"),
    [
        (None, 0.15),
        (0, 0),
        (0.4, 0.4),
        ("0.4", 0.4),
        (" 40 % ", 0.4),
        ("{{ 8 * 5 }}%", 0.4),
        (3, 3),
    ],
)
def test_work_error_is_a_fraction_or_a_percentage(given, share):
    assert rendered(task_with(work_error=given)).job_spec().work_error == share


def test_work_error_comes_from_the_settings_unless_the_task_says_zero(monkeypatch):
    monkeypatch.setenv("AIRFLOW__SKYNOMAD__WORK_ERROR", "30%")
    assert [rendered(task_with(work_error=given)).work_error for given in (None, 0)] == [0.3, 0]


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize(
    ("given", "line"),
    [
        (r"(\d{1,3})%", "at 42%"),
        (r"{#(\d{1,3})%", "{#42%"),
        (r"{{ ds }} (\d{1,3})%", "2025-03-10 42%"),
        (re.compile(r"\{{2}(\d+)%"), "{{42%"),
        (re.compile(r"(?i) done \s (\d+) % # of all", re.VERBOSE), "DONE 42%"),
    ],
)
def test_a_progress_pattern_keeps_its_braces_and_flags(given, line, native):
    dag = DAG("nightly", render_template_as_native_obj=native)
    program = rendered(task_with(dag, progress=given)).job_spec().program
    assert re.search(program.progress, line)[1] == "42"
    assert program.expected_seconds == 3600


@pytest.mark.parametrize("native", [False, True])
def test_templates_are_rendered_in_every_field(native):
    task = task_with(
        DAG("nightly", render_template_as_native_obj=native),
        command=["train", "--day", "{{ ds }}", "{{ 1 + 2 }}"],
        setup="fetch {{ ds }}",
        env={"SEED": "{{ 6 * 7 }}", "CONFIG": "{{ {'rate': 1} | tojson }}"},
        workdir="jobs/{{ ds }}",
        output_url="s3://models/{{ ds }}",
        work="{{ 2 * 7 }}h",
        deadline="{{ ds }}T18:00:00+00:00",
        sla="{{ 20 }}h",
        margin="{{ 30 }}m",
        checkpoint_gb="{{ 2.5 }}",
        policy="{{ 'paper' }}",
        placements=[Local("/cloud/{{ ds }}")],
    )
    arguments = rendered(task)
    assert arguments.command == ("train", "--day", "2025-03-10", "3")
    assert arguments.setup == ("bash", "-c", "fetch 2025-03-10")
    assert arguments.env == {"SEED": "42", "CONFIG": '{"rate": 1}'}
    assert arguments.workdir == Path("jobs/2025-03-10")
    assert arguments.output_url == "s3://models/2025-03-10"
    assert arguments.work == timedelta(hours=14)
    assert arguments.deadline == datetime(2025, 3, 10, 18, tzinfo=UTC)
    assert (arguments.sla, arguments.margin) == (timedelta(hours=20), timedelta(minutes=30))
    assert (arguments.checkpoint_gb, arguments.policy) == (2.5, "paper")
    assert arguments.placements == (Local("/cloud/2025-03-10"),)


@pytest.mark.parametrize("native", [False, True])
def test_text_without_a_template_arrives_unchanged(native):
    words = ("./train.sh", "1.10", "1e-4", "'quoted'", "${#files[@]}", "naïve café\r\n", "")
    dag = DAG("nightly", render_template_as_native_obj=native)
    arguments = rendered(task_with(dag, command=list(words), setup="bash setup.sh"))
    assert arguments.command == words
    assert arguments.setup == ("bash", "-c", "bash setup.sh")


def test_an_upstream_result_is_an_argument_and_a_dependency():
    dag = DAG("nightly")
    estimate, promise = (EmptyOperator(task_id=name, dag=dag) for name in ("estimate", "promise"))
    task = task_with(dag, work=estimate.output, sla=promise.output)
    xcoms = {("estimate", "return_value"): "90m", ("promise", "return_value"): "5h"}
    assert task.upstream_task_ids == {"estimate", "promise"}
    arguments = rendered(task, xcoms=xcoms)
    assert (arguments.work, arguments.sla) == (timedelta(minutes=90), timedelta(hours=5))


def dag_with_defaults():
    defaults = {"sla": timedelta(hours=6), "work": "2h", "placements": [Local("/default")]}
    defaults["progress"] = re.compile(r"(\d+)%")
    with DAG("nightly", schedule="@daily", default_args=defaults) as dag:
        SkyNomadOperator(task_id="one", command="true", env={"B": "2", "A": "{{ ds }}"})
        SkyNomadOperator.partial(task_id="sweep", margin="1h").expand(
            command=["first", "second {{ ds }}"],
            placements=[[Local("/east")], [Local("/west/{{ ds }}")]],
        )
    return dag


def test_default_args_supply_any_argument_and_sla_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        arguments = rendered(dag_with_defaults().get_task("one"))
    assert (arguments.sla, arguments.work) == (timedelta(hours=6), timedelta(hours=2))
    assert arguments.placements == (Local("/default"),)


def test_a_mapped_task_gets_its_own_command_and_placements_and_the_defaults():
    arguments = rendered(dag_with_defaults().get_task("sweep"), map_index=3)
    assert arguments.command == ("bash", "-c", "second 2025-03-10")
    assert arguments.placements == (Local("/west/2025-03-10"),)
    assert (arguments.sla, arguments.margin) == (timedelta(hours=6), timedelta(hours=1))


def test_the_dag_serialises_the_same_every_time_and_loads_again():
    dags = dag_with_defaults(), dag_with_defaults()
    first, second = (json.dumps(DagSerialization.to_dict(dag), sort_keys=True) for dag in dags)
    assert first == second
    assert " at 0x" not in first
    loaded = DagSerialization.from_dict(json.loads(first))
    assert loaded.get_task("sweep").get_parse_time_mapped_ti_count() == 4
