"""A job stays in the account or project that it was submitted to."""

import asyncio
import json

import pytest

from airflow_skynomad.clouds import calls, credentials
from airflow_skynomad.sdk import AirflowException
from airflow_skynomad.triggers import skynomad
from tests.operators.tries import (
    WAITS,
    TaskTry,
    first_event,
    interrupt,
    quick_task,
    start_driving,
    until,
)

OTHER_ROLE = "arn:aws:iam::999999999999:role/host"


class Aws:
    ours, other = "123456789012", "999999999999"

    def __init__(self, fake):
        self.fake, self.variable = fake, "AIRFLOW_CONN_AWS_DEFAULT"
        self.elsewhere = fake.connection(role_arn=OTHER_ROLE)

    def calls(self):
        """Those of Airflow, beyond asking who it is."""
        return [c for c in self.fake.layer.calls if c.service != "sts" and c.caller != "machine"]


class Gcp:
    ours, other = "test-project", "other-project"

    def __init__(self, fake):
        self.fake, self.variable = fake, "AIRFLOW_CONN_GOOGLE_CLOUD_DEFAULT"
        connection = json.loads(fake.env[self.variable])
        connection["extra"]["project"] = self.other
        self.elsewhere = json.dumps(connection)

    def calls(self):
        return [call for call in self.fake.calls if call != "POST /token"]


@pytest.fixture(params=["aws", "gcp"])
def cloud(request, monkeypatch):
    monkeypatch.setattr(skynomad, "_OUTAGE_RETRY_SECONDS", (0,))
    return {"aws": Aws, "gcp": Gcp}[request.param](request.getfixturevalue(request.param))


async def submitted(cloud, folder):
    places = [cloud.fake.placement()]
    task = quick_task(folder, WAITS.format(folder), placements=places, work="2h", deadline="2h35m")
    return await asyncio.to_thread(TaskTry(task).defer)


def start_process(monkeypatch, variable, connection):
    monkeypatch.setenv(variable, connection)
    calls.reset()


async def test_a_triggerer_in_another_account_touches_nothing_and_the_worker_ends_the_job(
    cloud, folder, monkeypatch
):
    attempt = await submitted(cloud, folder)
    driving, _ = await start_driving(attempt.trigger(), folder)
    await interrupt(driving)
    await asyncio.to_thread(calls._process.pool.shutdown)
    start_process(monkeypatch, cloud.variable, cloud.elsewhere)
    before = len(cloud.calls())

    event = await first_event(attempt.trigger())

    assert cloud.calls()[before:] == []
    assert cloud.fake.alive
    start_process(monkeypatch, cloud.variable, cloud.fake.env[cloud.variable])
    with pytest.raises(AirflowException, match=f"submitted to .* {cloud.ours}, .* {cloud.other},"):
        await asyncio.to_thread(attempt.resume, event)
    assert not cloud.fake.alive


async def test_a_connection_that_is_changed_under_a_job_pauses_its_driver(
    cloud, folder, monkeypatch, caplog
):
    monkeypatch.setattr(credentials, "REREAD_SECONDS", 0.2)
    driving, job = await start_driving((await submitted(cloud, folder)).trigger(), folder)

    monkeypatch.setenv(cloud.variable, cloud.elsewhere)
    await until(lambda: f"leads to {cloud.other}, so nothing is touched" in caplog.text)
    monkeypatch.setenv(cloud.variable, cloud.fake.env[cloud.variable])
    (folder / "go").touch()

    assert (await driving).payload["result"] == "succeeded"
    assert (folder / "pids").read_text().split() == [str(job.pid)]
    assert not [call for call in cloud.calls() if cloud.other in str(getattr(call, "bucket", call))]


async def test_a_job_of_the_first_release_makes_no_bucket_in_another_account(
    aws, folder, monkeypatch
):
    monkeypatch.setattr(skynomad, "_OUTAGE_RETRY_SECONDS", ())
    cloud = Aws(aws)
    trigger = (await submitted(cloud, folder)).trigger()
    trigger.accounts = []
    start_process(monkeypatch, cloud.variable, cloud.elsewhere)

    event = await first_event(trigger)

    assert "is not a bucket of account 999999999999" in event.payload["error"]
    assert {call.bucket for call in aws.calls("s3:CreateBucket")} == {
        "skynomad-123456789012-us-west-2"
    }


async def test_a_retry_does_not_lose_a_checkpoint_that_is_in_another_project(
    aws, gcp, folder, monkeypatch
):
    places = [aws.placement(spot_price=9.0, on_demand_price=9.0), gcp.placement()]
    command = 'echo 1 > "$SKYNOMAD_CHECKPOINT_DIR/step"; exit 3'
    task = quick_task(folder, command, placements=places, work="2h", deadline="2h35m")
    with pytest.raises(AirflowException, match="code 3"):
        await asyncio.to_thread(lambda: TaskTry(task, max_tries=1).defer().finish())
    start_process(monkeypatch, Gcp(gcp).variable, Gcp(gcp).elsewhere)

    with pytest.raises(AirflowException, match=r"left this job in gcp test-project, .* other-pro"):
        await asyncio.to_thread(TaskTry(task, try_number=2, max_tries=1).defer)


async def test_a_second_cloud_in_another_project_does_not_keep_a_kill_from_the_first(
    aws, gcp, folder, monkeypatch
):
    places = [aws.placement(), gcp.placement(spot_price=9.0, on_demand_price=9.0)]
    task = quick_task(folder, WAITS.format(folder), placements=places, work="2h", deadline="2h35m")
    attempt = await asyncio.to_thread(TaskTry(task).defer)
    await interrupt((await start_driving(attempt.trigger(), folder))[0])
    start_process(monkeypatch, Gcp(gcp).variable, Gcp(gcp).elsewhere)

    cancelling = asyncio.create_task(attempt.trigger().cancel("it was marked failed"))

    await until(lambda: not aws.alive)
    cancelling.cancel()
    await asyncio.wait([cancelling])


async def test_a_kill_outlasts_a_read_that_gave_the_hosts_account(aws, folder, monkeypatch):
    monkeypatch.setattr(credentials, "ERROR_SECONDS", 0.1)
    cloud = Aws(aws)
    attempt = await submitted(cloud, folder)
    await interrupt((await start_driving(attempt.trigger(), folder))[0])
    start_process(monkeypatch, cloud.variable, cloud.elsewhere)

    monkeypatch.setattr("airflow_skynomad.triggers.skynomad._OUTAGE_RETRY_SECONDS", [0.2] * 300)
    trigger = attempt.trigger()
    cancelling = asyncio.create_task(trigger.cancel("it was marked failed", is_patient=True))
    await until(lambda: aws.calls("sts:AssumeRole"))
    monkeypatch.setenv(cloud.variable, aws.env[cloud.variable])

    await until(lambda: not aws.alive)
    cancelling.cancel()
    await asyncio.wait([cancelling])
