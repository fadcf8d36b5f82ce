"""Plays the kubelet of made-up nodes: a pod's command runs as a process on this host."""

import os
import re
import signal
import subprocess
import sys
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

from airflow_skynomad.clouds.boot import HOME
from airflow_skynomad.clouds.local.machine import MARKER, End, Machine

IMAGE = "registry.test/job:1"
"""The one image that can be pulled. Its files are this host's."""
IDLE_IMAGE = "registry.test/idle:1"
"""A pod of this image holds its resources, and runs nothing."""
LEASES = "/apis/coordination.k8s.io/v1/namespaces/kube-node-lease/leases"


def now(digits="seconds"):
    return datetime.now(UTC).isoformat(timespec=digits).replace("+00:00", "Z")


def expanded(text, env):
    """As the kubelet expands a container's command and variables."""
    return re.sub(r"\$\$|\$\((\w+)\)", lambda m: env.get(m[1], m[0]) if m[1] else "$", text)


class Container:
    def __init__(self, folder, spec):
        self.folder, self.deadline, self.reason = folder, None, None
        folder.mkdir(parents=True)
        env = {each["name"]: each.get("value", "127.0.0.1") for each in spec.get("env", ())}
        env = {
            "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.defpath]),
            "HOME": str(folder),
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_GCE_CHECK": "true",
            MARKER: str(folder),
            **env,
        }
        argv = [f"{folder}/disk/volume" if w == HOME else expanded(w, env) for w in spec["command"]]
        with (folder / "log").open("wb") as log:
            self.process = subprocess.Popen(
                argv, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=folder
            )

    def kill(self, reason=None):
        self.reason = self.reason or reason
        self.process.kill()
        self.process.wait()
        Machine(self.folder).destroy(End(0.0))

    def end(self):
        """Return its `terminated` state, or None while it runs."""
        if (code := self.process.poll()) is None:
            return None
        self.kill()
        reason = self.reason or ("Error" if code else "Completed")
        message = (self.folder / "log").read_text()[-2048:] if code else ""
        return {"exitCode": 128 - code if code < 0 else code, "reason": reason, "message": message}


class Kubelet:
    def __init__(self, plane, folder):
        self._plane, self._folder = plane, Path(folder)
        self.nodes, self.lost, self.containers = [], set(), {}
        self._closing, self._beat_at = threading.Event(), 0.0
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self):
        self._closing.set()
        self._thread.join()
        for container in self.containers.values():
            container.kill()
        for name in self.nodes:
            self._plane.call("DELETE", f"/api/v1/nodes/{name}", unless=[404])

    def add_node(self, product="NVIDIA-A100-SXM4-40GB", gpus=1, taints=(), **labels):
        name = f"node-{os.urandom(4).hex()}"
        has = {"cpu": "8", "memory": "32Gi", "pods": "20", "nvidia.com/gpu": str(gpus)}
        ready = {"type": "Ready", "status": "True", "lastHeartbeatTime": now()}
        node = {
            "metadata": {"name": name, "labels": {"nvidia.com/gpu.product": product, **labels}},
            "spec": {"taints": list(taints)},
            "status": {"capacity": has, "allocatable": has, "conditions": [ready]},
        }
        self._plane.call("POST", "/api/v1/nodes", node)
        lease = {"metadata": {"name": name}, "spec": {"renewTime": now("microseconds")}}
        self._plane.call("POST", LEASES, lease)
        self.nodes.append(name)
        return name

    def lose(self, node):
        """The node falls silent, and its processes die with no notice."""
        self.lost.add(node)
        for pod in self._pods():
            if pod["spec"]["nodeName"] == node and pod["metadata"]["uid"] in self.containers:
                self.containers[pod["metadata"]["uid"]].kill()

    def kill_for_memory(self):
        """The kernel kills the newest container."""
        list(self.containers.values())[-1].kill("OOMKilled")

    def _pods(self):
        pods = self._plane.items("/api/v1/pods")
        return [pod for pod in pods if pod["spec"].get("nodeName") in self.nodes]

    def _run(self):
        while not self._closing.wait(0.2):
            if time.monotonic() - self._beat_at > 2:
                self._beat_at = time.monotonic()
                for name in set(self.nodes) - self.lost:
                    renewed = {"spec": {"renewTime": now("microseconds")}}
                    self._plane.call("PATCH", f"{LEASES}/{name}", renewed)
            for pod in self._pods():
                if pod["spec"]["nodeName"] not in self.lost:
                    self._tend(pod)

    def _tend(self, pod):
        metadata, spec, phase = (
            pod["metadata"],
            pod["spec"]["containers"][0],
            pod["status"]["phase"],
        )
        container, is_deleted = (
            self.containers.get(metadata["uid"]),
            "deletionTimestamp" in metadata,
        )
        if phase in ("Succeeded", "Failed"):
            if is_deleted:
                self._plane.call("DELETE", _path(pod), unless=[404], gracePeriodSeconds=0)
        elif container and (end := container.end()):
            self._report(pod, "Failed" if end["exitCode"] else "Succeeded", {"terminated": end})
        elif is_deleted and not container:
            self._report(pod, "Failed", {"terminated": {"exitCode": 143}})
        elif is_deleted and container.deadline is None:
            container.deadline = time.monotonic() + metadata["deletionGracePeriodSeconds"]
            container.process.send_signal(signal.SIGTERM)
        elif is_deleted and time.monotonic() > container.deadline:
            container.kill()
        elif spec["image"] not in (IMAGE, IDLE_IMAGE):
            message = f'failed to pull and unpack image "{spec["image"]}": not found'
            self._report(
                pod, "Pending", {"waiting": {"reason": "ErrImagePull", "message": message}}
            )
        elif phase == "Pending":
            if spec["image"] == IMAGE and not container:
                self.containers[metadata["uid"]] = Container(self._folder / metadata["uid"], spec)
            self._report(pod, "Running", {"running": {"startedAt": now()}})

    def _report(self, pod, phase, state):
        spec, is_ready = pod["spec"]["containers"][0], phase == "Running"
        ours = {"name": spec["name"], "image": spec["image"], "state": state, "ready": is_ready}
        conditions = [{"type": t, "status": str(is_ready)} for t in ("Ready", "ContainersReady")]
        status = {"phase": phase, "containerStatuses": [ours], "conditions": conditions}
        self._plane.call("PATCH", f"{_path(pod)}/status", {"status": status}, unless=[404])


def _path(pod):
    return "/api/v1/namespaces/{namespace}/pods/{name}".format(**pod["metadata"])
