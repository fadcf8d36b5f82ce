"""A secret that is written where its key belongs, or in a URL, is neither shown nor stored."""

import json
import traceback
import uuid
from types import SimpleNamespace

import pytest
from airflow.sdk import DAG
from airflow.sdk.exceptions import AirflowFailException
from airflow.sdk.execution_time.task_runner import _serialize_rendered_fields

from airflow_skynomad import Aws, Local, SkyNomadOperator, connections
from airflow_skynomad.errors import BadArgument
from tests.operators.test_arguments import rendered, task_with
from tests.operators.tries import TaskTry, quick_task


@pytest.fixture
def password():
    return f"pw{uuid.uuid4().hex}"


def attempt_with(folder, password, secrets, *, native=False):
    dag = DAG("nightly", render_template_as_native_obj=native)
    attempt = TaskTry(quick_task(folder, "true", dag, secrets=secrets))
    attempt.context["conn"] = {"wh": SimpleNamespace(password=password)}
    attempt.context["var"] = {"value": {"token": password}}
    return attempt


@pytest.mark.parametrize(
    ("secrets", "native", "cause"),
    [
        ({"DB": "{{ conn.wh.password }}"}, False, r"secrets\['DB'\] is a connection's password"),
        ({"DB": "{{ var.value.token }}"}, False, r"secrets\['DB'\] names an Airflow Variable that"),
        ({"DB": "{{ conn.wh }}"}, True, r"secrets\['DB'\] is not the key of"),
        ("{{ var.value.token }}", False, "secrets is a str"),
        ("{{ {'DB=' ~ var.value.token: 'key'} }}", True, "has a key that is not a plain name"),
    ],
)
def test_a_rendered_secret_is_nowhere(folder, password, secrets, native, cause, caplog, capfd):
    attempt = attempt_with(folder, password, secrets, native=native)
    with pytest.raises(AirflowFailException, match=cause) as failure:
        attempt.defer()
    stored = [path.read_bytes() for path in folder.rglob("*") if path.is_file()]
    shown = [failure.value, attempt.task.secrets, _serialize_rendered_fields(attempt.task)]
    assert password not in str([shown, stored, attempt.xcoms, caplog.text, capfd.readouterr()])


def test_a_lookup_that_fails_does_not_pass_the_key_on(folder, password, monkeypatch):
    def variable(key):
        raise OSError(f"GET /variables/{key} failed")

    monkeypatch.setattr(connections, "variable", variable)
    with pytest.raises(RuntimeError, match=r"secrets\['DB'\] raised OSError") as failure:
        attempt_with(folder, password, {"DB": "{{ var.value.token }}"}).defer()
    assert password not in "".join(traceback.format_exception(failure.value))


def test_a_secret_that_no_process_can_take_fails_before_a_launch(folder, password, monkeypatch):
    monkeypatch.setenv("AIRFLOW_VAR_BUNDLE", password * 4000)
    with pytest.raises(AirflowFailException, match=r"secrets\['CA'\] has 136,000 bytes") as failure:
        attempt_with(folder, password, {"CA": "bundle"}).defer()
    assert password not in str(failure.value)


def test_a_templated_key_still_names_its_variable_in_a_mapped_task():
    with DAG("nightly"):
        mapped = SkyNomadOperator.partial(
            task_id="t", work="1h", placements=[Local("/cloud")], secrets={"T": "key_{{ ds }}"}
        ).expand(command=["true"])
    assert str(TaskTry(mapped, map_index=0).render().secrets) == "{'T': '***'}"
    assert rendered(mapped, map_index=0).secrets == {"T": "key_2025-03-10"}


@pytest.mark.parametrize(
    "make",
    [
        lambda secret: task_with(output_url=f"s3://AKIA:{secret}@lake/out"),
        lambda secret: task_with(inputs={"a": f"s3://AKIA:a/{secret}@lake/in"}),
        lambda secret: task_with(inputs={"a": f"https://lake.example/a?X-Amz-Signature={secret}"}),
        lambda secret: task_with(inputs={"a": f"https://{secret}@git.example/a"}),
        lambda secret: task_with(image=f"robot:{secret}@registry.example/train"),
        lambda secret: task_with(env={"DB": SimpleNamespace(password=secret)}),
        lambda secret: Aws("g5.xlarge", ["us-east-2"], buckets=f"s3://AKIA:{secret}@lake"),
    ],
)
def test_a_refused_value_is_shown_without_its_credentials(make, password):
    with pytest.raises(BadArgument) as refusal:
        make(password)
    assert password not in str(refusal.value)


def test_a_connections_fields_reach_the_job_and_nothing_else(folder, password, monkeypatch, caplog):
    caplog.set_level("INFO", "airflow_skynomad")
    extra = {"api": {"key": 1}, "to/ken": f"t{password}"}
    fields = {"conn_type": "postgres", "password": password, "port": 5433, "extra": extra}
    monkeypatch.setenv("AIRFLOW_CONN_WH", json.dumps(fields))
    names = {"A": "password", "B": "port", "C": "extra/to/ken", "D": "extra/api"}
    secrets = {name: f"connection://wh/{field}" for name, field in names.items()}
    command = f'echo "$A $B $C $D" | tee "{folder}/seen"'
    TaskTry(quick_task(folder, command, secrets=secrets)).defer().finish()
    assert (folder / "seen").read_text() == f'{password} 5433 t{password} {{"key": 1}}\n'
    stored = [path.read_bytes() for path in folder.glob("cloud/buckets/**/*") if path.is_file()]
    assert password not in str([stored, caplog.text])

    for key in ("connection://wh/login", "connection://absent/password"):
        with pytest.raises(
            AirflowFailException, match="names a connection that does not exist, or"
        ):
            TaskTry(quick_task(folder, "true", secrets={"A": key})).defer()
    with pytest.raises(BadArgument, match="names no field of a connection"):
        quick_task(folder, "true", secrets={"A": "connection://wh/passwd"})
