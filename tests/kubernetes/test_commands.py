"""`skynomad setup`, `doctor`, `run`, `fetch` and `cleanup` on a real control plane."""

import asyncio
import json
import time
from dataclasses import replace

import yaml

from airflow_skynomad.agent.protocol import Orders, Stage
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.cli import main
from airflow_skynomad.testing.contract import Driver
from tests.clouds import jobs
from tests.fakes.kubernetes.control_plane import wait_for
from tests.fakes.kubernetes.kubelet import IMAGE

RBAC = "/apis/rbac.authorization.k8s.io/v1"


def where(cluster, **overrides):
    return ["--placement", json.dumps(cluster.placement(**overrides).to_dict())]


def test_doctor_names_the_missing_rights_and_the_printed_roles_give_them(
    bare_cluster, kubelet, capsys
):
    cluster, name = bare_cluster, bare_cluster.namespace
    kubelet.add_node()
    assert main(["doctor", *where(cluster)]) == 1
    said = capsys.readouterr().out
    assert "may not create jobs, delete jobs, list jobs, list events, list pods, list nodes" in said

    assert main(said.partition("Fix: skynomad ")[2].split("\n")[0].split()) == 0
    for each in yaml.safe_load_all(capsys.readouterr().out):
        inside = f"/namespaces/{name}" * ("namespace" in each["metadata"])
        cluster.plane.call("POST", f"{RBAC}{inside}/{each['kind'].lower()}s", each)
    assert main(["doctor", *where(cluster)]) == 0
    assert "1 node fits: NVIDIA-A100-SXM4-40GB" in capsys.readouterr().out
    assert cluster.is_empty()

    assert main(["doctor", *where(cluster, memory_gb=64, spec={"nodeSelectr": {}})]) == 1
    said = capsys.readouterr().out
    assert "asks for 65536Mi of memory, and no such node has over 32Gi" in said
    assert "nodeSelectr" in said


def test_plan_says_what_it_makes_of_a_cluster(cluster, capsys):
    flags = ["plan", *where(cluster), "--work", "1h", "--deadline", "3h"]
    assert main(flags) == 0
    assert "there is no guarantee" in "".join(capsys.readouterr())
    assert main([*flags, "--aws", "g5.xlarge", "us-west-2"]) == 0
    assert "Your cluster is left out" in " ".join(capsys.readouterr().out.split())


def test_setup_is_safe_to_repeat_and_keeps_earlier_subjects(cluster, capsys):
    cluster.set_up()
    assert capsys.readouterr().out.count("\n  ok ") == 4
    flags = f"--namespace {cluster.namespace} --airflow-identity jane@acme.test,airflow:worker"
    assert main(f"setup kubernetes --apply --conn-id admin {flags}".split()) == 0
    binding = cluster.plane.call(
        "GET", f"{RBAC}/namespaces/{cluster.namespace}/rolebindings/skynomad"
    )
    assert [each["name"] for each in binding["subjects"]] == ["airflow", "jane@acme.test", "worker"]


def test_a_job_runs_by_hand_and_its_checkpoint_is_fetched_by_its_url(
    cluster, kubelet, tmp_path, capsys
):
    kubelet.add_node()
    command = ["bash", "-c", "echo '$(HOME) $$' > $SKYNOMAD_CHECKPOINT_DIR/state"]
    flags = ["--image", IMAGE, "--work", "1m", "--keep-checkpoint", "--name", "first"]
    assert main(["run", *where(cluster), *flags, "--", *command]) == 0
    said = "".join(capsys.readouterr())
    assert "On the cluster: 100% of the work" in said
    _, url, _, *connection = said.partition("To get its files: skynomad ")[2].split("\n")[0].split()
    assert main(["fetch", url, str(tmp_path / "fetched"), *connection]) == 0
    assert (tmp_path / "fetched/state").read_text() == "$(HOME) $$\n"


def test_cleanup_finds_and_ends_a_pod_that_a_finished_job_has_left(cluster, kubelet, capsys):
    async def finished_journal():
        command, program = "date > $SKYNOMAD_OUTPUT_DIR/date", {"image": IMAGE}
        async with jobs.running([cluster.placement()], command, program=program) as job:
            await job.outcome()
            return await job.journal()

    kubelet.add_node()
    journal, driver = asyncio.run(finished_journal()), Driver(cluster, IMAGE)
    wait_for(cluster.is_empty, "the job's own pod to go")
    driver.launch(replace(driver.request("sleep 100"), job=journal.tag, token=journal.token(1)))
    wait_for(cluster.pods, "the pod")
    assert main(["cleanup", *where(cluster)]) == 1
    assert "its job has ended" in capsys.readouterr().out
    assert main(["cleanup", "--delete", *where(cluster)]) == 0
    wait_for(cluster.is_empty, "the pod to go")


def test_a_pod_that_hears_from_no_driver_ends_at_its_hard_limit(cluster, kubelet):
    kubelet.add_node()
    driver = Driver(cluster, IMAGE)
    request = driver.request("sleep 3000")
    store, key = driver.cloud.store(driver.region), request.boot.mailbox.orders
    driver.until_stage(driver.launch(request), Stage.RUNNING)
    store.put(key, encode(replace(decode(Orders, store.get(key)), expires_at=time.time())))
    assert driver.until_stage(request, Stage.STOPPED).detail == "the machine reached its time limit"
    wait_for(lambda: driver.cloud.tagged(driver.region)[0].is_stopped, "the Job to end")
    assert not cluster.alive
