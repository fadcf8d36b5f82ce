"""Works out what has become of a launch, from its Job, its pods and their warnings."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

from kubernetes.utils import parse_quantity

from airflow_skynomad.clouds.interface import Cause, MachineGroup, Refused, State
from airflow_skynomad.clouds.kubernetes.api import Resource
from airflow_skynomad.clouds.kubernetes.manifest import CONTAINER

GANG_SECONDS = 60.0
"""We give up a gang's launch once one pod has had a node this long and another still has none."""
RETRY_SECONDS = 120.0
"""We give a starting pod this long to get past a warning, such as one about a missing volume."""
START_SECONDS = 1200.0
"""We give up on a pod that has had a node this long without starting, its image pull included."""

_LASTING = re.compile(
    r"not found|not present|does not exist|manifest unknown|invalid|denied|unauthorized|forbidden",
    re.IGNORECASE,
)
_OWN_DISK_LIMIT = re.compile(r"exceed(s|ed) (the|its) .*limit")
_QUOTA = re.compile(r"exceeded quota: .*requested: (\S+), used: \S+, limited: (\S+)")

LastWarning = Callable[[Resource], str]
"""This function returns the newest warning event's message about an object, or an empty string."""


class LaunchStatus(NamedTuple):
    """A `LaunchStatus` is the state of one launch, as read from its Job and its pods."""

    group: MachineGroup
    refusal: Refused | None = None
    """This says why the launch could not start, or why its pod crashed. Otherwise it is None."""


def launch_status(
    token: str, job: Resource | None, pods: Sequence[Resource], warning: LastWarning, now: float
) -> LaunchStatus:
    """Return the state of a launch. `job` is None once it has been deleted."""

    def over(
        state: State, reason: str, failure: str = "", cause: Cause | None = None
    ) -> LaunchStatus:
        reason = _without_names(reason, token)
        group = MachineGroup(token, state, lingers=bool(job), reason=reason, failure=failure)
        return LaunchStatus(group, Refused(cause, reason) if cause else None)

    ended = [pod for pod in pods if _has_ended(pod)]
    if failure := next(filter(None, map(_own_fault, ended)), None):
        return over(State.ENDED, failure, failure, Cause.INVALID)
    if crash := next(filter(None, map(_crash, ended)), None):
        return over(State.ENDED, crash, cause=Cause.INVALID)
    # An evicted pod counts as alive until it has ended, so that its last save is waited for.
    if any(map(_is_disrupted, ended)) or any(map(_has_lost_its_node, pods)):
        return over(State.PREEMPTED, "the cluster took a pod back")
    running = [pod for pod in pods if "running" in _container_state(pod)]
    if ended or (job is None and not running):
        return over(State.ENDED, "a pod has ended")
    size = job["spec"]["parallelism"] if job else len(running)
    if job is None or len(running) == size:
        return LaunchStatus(MachineGroup(token, State.ALIVE))
    # An evicted pod whose agent exits in time counts as one that has succeeded.
    has_counted = job["status"].get("failed") or job["status"].get("succeeded")
    if len(pods) < size and (has_counted or _condition(job, "Failed")):
        return over(State.PREEMPTED, "a pod was deleted")
    try:
        waits_for = _why_pending(job, pods, warning, now)
    except Refused as refusal:
        return over(State.ENDED, str(refusal), cause=refusal.cause)
    waits_for = _without_names(waits_for, token)
    return LaunchStatus(MachineGroup(token, State.ALIVE, is_queued=True, waits_for=waits_for))


def _without_names(message: str, token: str) -> str:
    """Remove the generated names of the launch's Job and pods from a message of the cluster."""
    return re.sub(rf' ?"?skynomad-{token}[\w-]*"?', "", message)


def timestamp(text: str) -> float:
    """Return one of the API server's times as a Unix time."""
    return datetime.fromisoformat(text).timestamp()


def _why_pending(job: Resource, pods: Sequence[Resource], warning: LastWarning, now: float) -> str:
    """Return what the launch waits for, or an empty string if it is on its way.

    It raises `Refused` if the launch should be given up.
    """
    if job["spec"].get("suspend"):
        return "its queue has not admitted it"
    size, placed = job["spec"]["parallelism"], [p for p in pods if p["spec"].get("nodeName")]
    ages = [now - _placed_at(pod) for pod in placed]
    for pod, age in zip(placed, ages, strict=True):
        _check_start(pod, age, warning)
    if len(pods) < size:
        waits_for = _why_not_created(job, size, warning(job), now)
    else:
        unplaced = (_condition(p, "PodScheduled", "False") for p in pods if p not in placed)
        waits_for = next((each.get("message") or each["reason"] for each in unplaced if each), "")
        # The scheduler goes on to say why it preempts nobody.
        waits_for = re.split(r"\.,? ", waits_for)[0].rstrip(".")
    if len(placed) < size and max(ages, default=0.0) > GANG_SECONDS:
        raise Refused(
            Cause.NO_CAPACITY,
            f"Only {len(placed)} of the gang's {size} pods got a node, so they are let go.",
        )
    return waits_for


def _why_not_created(job: Resource, size: int, warning: str, now: float) -> str:
    message = warning.removeprefix("Error creating: ")
    if quota := _QUOTA.search(message):
        wanted, limits = (dict(re.findall(r"([^,=]+)=([^,]+)", part)) for part in quota.groups())
        if any(size * parse_quantity(wanted[k]) > parse_quantity(v) for k, v in limits.items()):
            raise Refused(
                Cause.QUOTA_TOO_LOW,
                f"The namespace's quota can never hold the job's {size} pod{'s' * (size > 1)} "
                f"({quota[0]}). Raise that ResourceQuota.",
            )
        return quota[0]
    if _LASTING.search(message) and "status unknown for quota" not in message:
        raise Refused(Cause.INVALID, f"The cluster refuses the job's pod: {message}")
    is_overdue = now - timestamp(job["metadata"]["creationTimestamp"]) > GANG_SECONDS
    return message or ("its pod has not been created" if is_overdue else "")


def _check_start(pod: Resource, age: float, warning: LastWarning) -> None:
    """Raise `Refused` for a pod that has had a node for `age` seconds, and will not start."""
    if "running" in _container_state(pod):
        return
    status = pod["status"]
    for each in (*status.get("initContainerStatuses", ()), *status.get("containerStatuses", ())):
        waiting = each["state"].get("waiting", {})
        said = f"{waiting.get('reason')}: {waiting.get('message', '')}"
        has_failed = re.search("Err|Invalid|BackOff", waiting.get("reason", ""))
        if has_failed and (_LASTING.search(said) or age > START_SECONDS):
            raise Refused(Cause.INVALID, f"The cluster cannot start {each['image']} ({said}).")
    if age > RETRY_SECONDS and (_LASTING.search(said := warning(pod)) or age > START_SECONDS):
        why = said or f"it has not started in {START_SECONDS / 60:g} minutes"
        raise Refused(Cause.INVALID, f"The cluster cannot start the job's pod: {why}")


def _own_fault(pod: Resource) -> str | None:
    """Return why the pod was killed if it used too much memory or disk, and otherwise None."""
    status = pod["status"]
    if _container_state(pod).get("terminated", {}).get("reason") == "OOMKilled":
        ours = next(each for each in pod["spec"]["containers"] if each["name"] == CONTAINER)
        limit = ours["resources"].get("limits", {}).get("memory")
        has = f"its limit of {limit}" if limit else "its node had free"
        return f"the pod was killed for using more memory than {has}. Raise memory_gb"
    if status.get("reason") == "Evicted" and _OWN_DISK_LIMIT.search(status.get("message", "")):
        return f"the pod was evicted for its use of the disk ({status['message'].strip(' .')})"
    return None


def _crash(pod: Resource) -> str | None:
    """Return the exit code and last output of a container that failed by itself, or else None."""
    status = pod["status"]
    if _is_disrupted(pod):
        return None
    for each in (*status.get("containerStatuses", ()), *status.get("initContainerStatuses", ())):
        if (end := each["state"].get("terminated", {})).get("exitCode"):
            said = " ".join(end.get("message", "").strip().splitlines()[-3:]) or end.get("reason")
            return f"The container of {each['image']} exited with code {end['exitCode']}: {said}"
        if end:  # The job has ended well, and how its sidecars end does not matter.
            return None
    return None


def _has_ended(pod: Resource) -> bool:
    is_final = pod["status"].get("phase") in ("Succeeded", "Failed")
    return is_final or "terminated" in _container_state(pod)


def _is_disrupted(pod: Resource) -> bool:
    """Return whether the cluster ended the pod. One that its kubelet evicted has a `reason`."""
    is_deleted = pod["metadata"].get("deletionTimestamp")
    # The kubelet does not know how a container ended if the node was restarted under it.
    if _container_state(pod).get("terminated", {}).get("reason", "").endswith("Unknown"):
        return True
    return bool(is_deleted or _condition(pod, "DisruptionTarget") or pod["status"].get("reason"))


def _has_lost_its_node(pod: Resource) -> bool:
    """Return whether the pod's node has stopped reporting to the cluster.

    The control plane then marks the pod as not ready, but leaves its containers marked as ready.
    """
    has_gates = pod["spec"].get("readinessGates")
    is_marked = _condition(pod, "Ready", "False") and _condition(pod, "ContainersReady")
    return bool(is_marked and not has_gates)


def _placed_at(pod: Resource) -> float:
    since = _condition(pod, "PodScheduled").get("lastTransitionTime")
    return timestamp(since or pod["metadata"]["creationTimestamp"])


def _container_state(pod: Resource) -> Resource:
    statuses = pod["status"].get("containerStatuses", ())
    return next((each["state"] for each in statuses if each["name"] == CONTAINER), {})


def _condition(resource: Resource, kind: str, status: str = "True") -> Resource:
    """Return the object's condition of that type and status, or an empty dict."""
    conditions = resource["status"].get("conditions") or ()
    return next((c for c in conditions if (c["type"], c["status"]) == (kind, status)), {})
