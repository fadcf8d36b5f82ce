"""States of a pod that the stand-in for the kubelet does not make, as a real one reports them."""

import pytest

from airflow_skynomad.clouds.interface import Cause, State
from airflow_skynomad.clouds.kubernetes.status import launch_status

CREATED = "1970-01-01T00:00:00Z"


def pod(state=None, metadata=None, **status):
    container = {"name": "base", "image": "acme:7", "state": state or {}}
    return {
        "metadata": {"creationTimestamp": CREATED} | (metadata or {}),
        "spec": {"nodeName": "node", "containers": [{"name": "base", "resources": {}}]},
        "status": {"containerStatuses": [container] if state else [], **status},
    }


def status_of(*pods, age=10, warning="", **spec):
    job = {"metadata": {"creationTimestamp": CREATED}, "spec": {"parallelism": len(pods) or 1}}
    job["spec"] |= spec
    return launch_status("token", job | {"status": {}}, pods, lambda _: warning, age)


def waiting(reason, message=""):
    return pod({"waiting": {"reason": reason, "message": message}})


def test_an_evicted_pod_is_alive_until_it_has_saved_and_ended():
    deleted = {"deletionTimestamp": CREATED}
    assert status_of(pod({"running": {}}, deleted)).group.state is State.ALIVE
    assert status_of(pod({"terminated": {"exitCode": 137}}, deleted)).group.state is State.PREEMPTED


@pytest.mark.parametrize(
    ("reason", "message", "is_own_fault"),
    [
        ("Evicted", "The node was low on resource: memory. Threshold quantity: 100Mi", False),
        ("UnexpectedAdmissionError", "Pod was rejected: Allocate failed", False),
        ("Evicted", 'Usage of EmptyDir volume "skynomad" exceeds the limit "1Gi". ', True),
        (
            "Evicted",
            "Pod ephemeral local storage usage exceeds the total limit of containers",
            True,
        ),
        ("Evicted", 'Container base exceeded its local ephemeral storage limit "1Gi". ', True),
    ],
)
def test_the_kubelets_eviction_is_a_preemption_unless_the_pod_broke_its_own_limit(
    reason, message, is_own_fault
):
    group = status_of(pod(phase="Failed", reason=reason, message=message)).group
    assert (group.state is State.PREEMPTED, bool(group.failure)) == (not is_own_fault, is_own_fault)


def test_a_node_that_restarts_under_a_pod_has_preempted_it():
    restarted = pod({"terminated": {"exitCode": 255, "reason": "Unknown"}}, phase="Failed")
    group, refusal = status_of(restarted)
    assert (group.state, refusal) == (State.PREEMPTED, None)


def test_a_gangs_kill_for_memory_is_not_hidden_by_the_end_of_its_other_pods():
    other = pod({"terminated": {"exitCode": 0}}, {"deletionTimestamp": CREATED})
    killed = pod({"terminated": {"exitCode": 137, "reason": "OOMKilled"}})
    assert "more memory than its node had free" in status_of(other, killed).group.failure


def test_a_job_that_kueue_holds_waits_however_long():
    group = status_of(age=86400, suspend=True).group
    assert (group.is_queued, group.waits_for) == (True, "its queue has not admitted it")


@pytest.mark.parametrize(
    ("starting", "warning", "refused_by"),
    [
        (waiting("ErrImagePull", "401 Unauthorized"), "", 0),
        (waiting("CreateContainerConfigError", 'secret "keys" not found'), "", 0),
        (waiting("ImagePullBackOff", "429 Too Many Requests"), "", 1200),
        (waiting("ContainerCreating"), 'MountVolume.SetUp failed: secret "keys" not found', 120),
        (waiting("ContainerCreating"), "", 1200),
    ],
)
def test_a_pod_that_does_not_start_gets_as_long_as_its_cause_may_pass(
    starting, warning, refused_by
):
    if refused_by:
        group, refusal = status_of(starting, age=refused_by - 1, warning=warning)
        assert (group.is_queued, group.waits_for, refusal) == (True, "", None)
    assert status_of(starting, age=refused_by + 1, warning=warning).refusal.cause is Cause.INVALID


def test_a_webhook_that_is_down_is_waited_for():
    group, refusal = status_of(warning="Error creating: Internal error occurred: failed calling")
    assert (group.waits_for, refusal) == ("Internal error occurred: failed calling", None)
