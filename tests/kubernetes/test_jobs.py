"""Whole jobs on a real control plane. The bucket and the rented machines are emulated AWS's."""

import asyncio
import os
import re
import sys
import time
import venv
from datetime import datetime
from functools import partial
from pathlib import Path

import pytest

from airflow_skynomad.clouds.kubernetes import status
from airflow_skynomad.connections import connect
from airflow_skynomad.page.from_journal import view_of
from airflow_skynomad.page.render import run_page
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Result, Ticket, Try
from airflow_skynomad.scheduler.storage import delivery
from tests.clouds import jobs
from tests.fakes.boot import BootedMachine
from tests.fakes.kubernetes.kubelet import IMAGE

# Each start appends a letter, which only a save on SIGTERM carries on. The last delivers them.
RELAY = """
saved=$SKYNOMAD_CHECKPOINT_DIR/letters
letters=$(cat $saved 2>/dev/null || :)${PLACE:-c}
trap 'echo $letters > $saved; exit' TERM
echo "started as $letters."
if [ ${#letters} -ge $STARTS ]; then sleep 2; echo $letters > $SKYNOMAD_OUTPUT_DIR/letters; exit; fi
sleep 3000 & wait
"""
DAY = {"window_seconds": 86400}


def relay(starts):
    return {"program": {"image": IMAGE, "env": {"STARTS": str(starts)}}}


@pytest.fixture(autouse=True)
def _pods_know_their_place(cluster):
    cluster.pod_env["PLACE"] = "k"


@pytest.fixture
def docker(aws, tmp_path):
    """The emulated machines' `docker` is a stand-in, which runs the command on this host."""
    (tmp_path / "docker").mkdir()
    fake = Path(__file__).parents[1] / "agent/run/fake_docker.py"
    shell = f'FAKE_DOCKER={tmp_path}/docker exec {sys.executable} -IS {fake} "$@"'
    aws.layer.new_machine = partial(BootedMachine, docker=shell)


async def failure(placements, **options):
    outcome = await jobs.run(placements, "true", **{"program": {"image": IMAGE}} | options)
    assert outcome.result is Result.FAILED
    return outcome.message


async def until_empty(cluster):
    async with asyncio.timeout(60):
        while not cluster.is_empty():  # noqa: ASYNC110
            await asyncio.sleep(0.2)


@pytest.mark.usefixtures("docker")
async def test_a_job_waits_rents_returns_is_preempted_and_ends_in_time(
    cluster, kubelet, aws, caplog
):
    kubelet.add_node()
    cluster.occupy("first")
    placements = [cluster.placement(), aws.placement()]
    skipped_seconds = 0.0
    options = {"window_seconds": 4 * 3600, "clock": lambda: time.time() + skipped_seconds}
    async with jobs.running(placements, RELAY, **relay(3), **options) as job:
        await job.until(lambda: "1 Insufficient nvidia.com/gpu" in caplog.text)
        [waiting] = cluster.pods()
        # The driver's clock skips to just before the time that the log has named.
        until = re.search(r"until (.*) UTC, the job rents a machine", caplog.text)[1]
        skipped_seconds = datetime.fromisoformat(f"{until}Z").timestamp() - time.time() - 10
        await asyncio.sleep(3)
        assert not aws.launched

        await job.until(lambda: "| started as c." in caplog.text)
        assert [pod["metadata"]["uid"] for pod in cluster.pods()] == [waiting["metadata"]["uid"]]
        cluster.vacate("first")
        await job.until(lambda: "| started as ck." in caplog.text)
        await job.until(lambda: not aws.alive)

        await asyncio.to_thread(cluster.occupy, "urgent", priorityClassName="high")
        outcome = await job.outcome()
        assert outcome.result is Result.SUCCEEDED, outcome.message
        assert job.result(outcome, "letters") == "ckc"
        journal = await job.journal()
    assert (outcome.summary["preemptions"], outcome.summary["deadline_met"]) == (1, True)
    assert outcome.summary["cluster_hours"] > 0
    assert outcome.summary["cluster_usd"] == 0
    await until_empty(cluster)
    assert not aws.alive
    assert "On the cluster" in run_page(view_of(journal))


async def test_a_cluster_alone_has_no_guarantee_and_outlasts_many_evictions(
    cluster, kubelet, caplog
):
    kubelet.add_node("Tesla-T4")
    a100 = kubelet.add_node(taints=[{"key": "nvidia.com/gpu", "effect": "NoSchedule"}])
    async with jobs.running([cluster.placement()], RELAY, **relay(5), **DAY) as job:
        for starts in range(1, 5):
            await job.until(lambda n=starts: f"| started as {'k' * n}." in caplog.text)
            assert {pod["spec"]["nodeName"] for pod in cluster.pods()} == {a100}
            cluster.preempt(notice_seconds=30)
        outcome = await job.outcome()
        assert job.result(outcome, "letters") == "kkkkk"
    assert "The deadline has no guarantee: it depends on the cluster's queue" in caplog.text
    assert "Lost the machine" not in caplog.text
    assert (outcome.summary["preemptions"], outcome.summary["cost_usd"]) == (4, 0)
    assert outcome.summary["on_demand_cost_usd"] is None
    await until_empty(cluster)


async def test_the_state_can_be_in_cloud_storage(cluster, kubelet, gcp, caplog):
    kubelet.add_node()
    cluster.pod_env = {"PLACE": "k", **gcp.engine.node_env}
    placement = cluster.placement(bucket=gcp.user_bucket("cluster-state"))
    async with jobs.running([placement], RELAY, **relay(2), **DAY) as job:
        await job.until(lambda: "| started as k." in caplog.text)
        cluster.preempt(notice_seconds=30)
        assert job.result(await job.outcome(), "letters") == "kk"


async def test_a_pod_installs_the_sdk_that_its_image_lacks(cluster, kubelet, tmp_path):
    """This test needs the package index."""
    kubelet.add_node()
    await asyncio.to_thread(venv.create, tmp_path / "bare", with_pip=True)
    settings = ("PIP_", "SSL_", "REQUESTS_CA", "HTTPS_PROXY", "NO_PROXY")
    cluster.pod_env |= {k: v for k, v in os.environ.items() if k.upper().startswith(settings)}
    cluster.pod_env["PATH"] = f"{tmp_path}/bare/bin:{os.defpath}"
    command = "python3 -c 'import boto3' 2> $SKYNOMAD_OUTPUT_DIR/error || :"
    async with jobs.running([cluster.placement()], command, **relay(1), **DAY) as job:
        assert "No module named 'boto3'" in job.result(await job.outcome(), "error")


async def test_an_image_without_python_fails_the_job(cluster, kubelet, tmp_path):
    kubelet.add_node()
    (tmp_path / "sh").symlink_to("/bin/sh")
    cluster.pod_env["PATH"] = str(tmp_path)
    assert "It has no Python 3.10 or later" in await failure([cluster.placement()])


async def test_a_lost_node_is_a_preemption(cluster, kubelet, caplog):
    nodes = [kubelet.add_node(), kubelet.add_node()]
    command = "[ -e $FLAG ] || { touch $FLAG; echo up; sleep 3000; }; date > $SKYNOMAD_OUTPUT_DIR/d"
    program = {"image": IMAGE, "env": {"FLAG": str(cluster.plane.folder / cluster.namespace)}}
    async with jobs.running([cluster.placement()], command, program=program, **DAY) as job:
        await job.until(lambda: "| up" in caplog.text)
        [pod] = cluster.pods()
        assert pod["spec"]["nodeName"] in nodes
        kubelet.lose(pod["spec"]["nodeName"])
        outcome = await job.outcome()
    assert (outcome.result, outcome.summary["preemptions"]) == (Result.SUCCEEDED, 1)
    assert not cluster.jobs()


async def test_a_gang_that_gets_only_some_pods_lets_them_go(cluster, kubelet, caplog, monkeypatch):
    monkeypatch.setattr(status, "GANG_SECONDS", 5)
    kubelet.add_node(gpus=2)
    cluster.occupy("other")
    async with jobs.running([cluster.placement()], RELAY, **relay(1), **DAY, num_nodes=2) as job:
        await job.until(lambda: "Only 1 of the gang's 2 pods got a node" in caplog.text)
        await until_empty(cluster)
    assert "started as" not in caplog.text


async def test_a_cancelled_job_leaves_the_queue(cluster, kubelet, caplog):
    kubelet.add_node()
    cluster.occupy("other")
    async with jobs.running([cluster.placement()], RELAY, **relay(1), **DAY) as job:
        await job.until(lambda: "Waiting: the cluster" in caplog.text)
        ticket = Ticket(jobs.JOB.key, (await job.journal()).claim)
    await api.cancel(await asyncio.to_thread(connect, [cluster.placement()]), ticket, "the test")
    await until_empty(cluster)


async def test_a_quota_that_others_use_is_waited_for(cluster, kubelet, caplog):
    kubelet.add_node(gpus=4)
    cluster.limit(**{"requests.nvidia.com/gpu": "1"})
    cluster.occupy("other")
    async with jobs.running([cluster.placement()], RELAY, **relay(1), **DAY) as job:
        await job.until(lambda: "cannot run the job yet (exceeded quota: gpus" in caplog.text)
        cluster.vacate("other")
        assert (await job.outcome()).result is Result.SUCCEEDED


async def test_a_kill_for_memory_fails_the_job(cluster, kubelet, caplog):
    kubelet.add_node()
    async with jobs.running([cluster.placement(memory_gb=2)], RELAY, **relay(2), **DAY) as job:
        await job.until(lambda: "| started as k." in caplog.text)
        kubelet.kill_for_memory()
        outcome = await job.outcome()
    assert outcome.result is Result.FAILED
    assert "more memory than its limit of 2Gi. Raise memory_gb" in outcome.message
    retry = {"attempt": Try(2), **DAY}
    assert "no such node has over 32Gi" in await failure([cluster.placement(memory_gb=64)], **retry)
    await until_empty(cluster)


async def test_a_second_cluster_is_tried_when_the_first_refuses(cluster, kubelet):
    kubelet.add_node()
    placements = [cluster.placement(gpus="H100:1"), cluster.placement()]
    assert (await jobs.run(placements, RELAY, **relay(1), **DAY)).result is Result.SUCCEEDED


async def test_a_missing_image_fails_the_job(cluster, kubelet):
    kubelet.add_node()
    message = await failure([cluster.placement()], program={"image": "registry.test/typo:1"})
    assert "cannot start registry.test/typo:1 (ErrImagePull" in message
    await until_empty(cluster)


async def test_a_quota_that_is_too_low_for_the_gang_fails_the_job(cluster, kubelet):
    kubelet.add_node(gpus=8)
    cluster.limit(**{"requests.nvidia.com/gpu": "3"})
    message = await failure([cluster.placement(gpus="A100:2")], num_nodes=2)
    assert "quota can never hold the job's 2 pods" in message
    await until_empty(cluster)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"gpus": "H100:1"}, "no node has the GPUs H100:1. Its GPUs are NVIDIA-A100-SXM4-40GB"),
        ({"gpus": "A100:2"}, "asks for 2 of nvidia.com/gpu, and no such node has over 1"),
        ({"namespace": "kube-system"}, "cannot create resource"),
        ({"spec": {"serviceAccountName": "nobody"}}, 'serviceaccount "nobody" not found'),
        ({"spec": {"tolerashuns": []}}, 'unknown field "spec.template.spec.tolerashuns"'),
        ({"conn_id": "missing"}, "The connection 'missing' leads to no cluster"),
        (
            {"spec": {"containers": [{"env": [{"name": "PLACE", "value": "no keys"}]}]}},
            "Unable to locate credentials",
        ),
    ],
)
async def test_a_request_that_cannot_work_fails_with_its_cause(cluster, kubelet, arguments, cause):
    kubelet.add_node()
    assert cause in await failure([cluster.placement(**arguments)])
    await until_empty(cluster)


async def test_a_pod_that_admission_denies_fails_the_job(cluster, kubelet):
    kubelet.add_node()
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    cluster.plane.call("PATCH", cluster.path, {"metadata": {"labels": labels}})
    assert 'violates PodSecurity "restricted' in await failure([cluster.placement()])


async def test_our_pod_meets_the_baseline_security_standard(cluster, kubelet):
    kubelet.add_node()
    labels = {"pod-security.kubernetes.io/enforce": "baseline"}
    cluster.plane.call("PATCH", cluster.path, {"metadata": {"labels": labels}})
    outcome = await jobs.run([cluster.placement()], RELAY, **relay(1), **DAY)
    assert outcome.result is Result.SUCCEEDED, outcome.message


@pytest.mark.usefixtures("docker")
async def test_a_job_with_a_cloud_goes_on_when_its_cluster_refuses_it(
    cluster, kubelet, aws, caplog, monkeypatch
):
    def copy_results(*arguments, relay, **options):
        relayed.append(relay)
        return real(*arguments, relay=relay, **options)

    relayed, real = [], delivery.copy_results
    monkeypatch.setattr(delivery, "copy_results", copy_results)
    kubelet.add_node("Tesla-T4")
    outcome = await jobs.run([cluster.placement(), aws.placement()], RELAY, **relay(1))
    assert outcome.result is Result.SUCCEEDED, outcome.message
    assert caplog.text.count("no node has the GPUs A100:1") == 1
    assert "cluster_hours" not in outcome.summary
    # The results went from one bucket to the other inside S3.
    assert relayed == [False]
