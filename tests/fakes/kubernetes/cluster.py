"""One test's namespace, which Airflow reaches with exactly the rights that `setup` gives."""

import os

from airflow_skynomad import Kubernetes
from airflow_skynomad.cli import main
from airflow_skynomad.clouds.kubernetes.manifest import GPU, TOKEN_LABEL
from tests.fakes.kubernetes.control_plane import wait_for
from tests.fakes.kubernetes.kubelet import IDLE_IMAGE

PRIORITIES = "/apis/scheduling.k8s.io/v1/priorityclasses"


class Cluster:
    """`storage` is the emulator of the cloud that has the job's bucket."""

    def __init__(self, plane, storage, monkeypatch):
        self.plane, self._storage, self.namespace = plane, storage, f"ml-{os.urandom(3).hex()}"
        self.path = f"/api/v1/namespaces/{self.namespace}"
        self.jobs_path = f"/apis/batch/v1/namespaces/{self.namespace}/jobs"
        self.bucket = storage.user_bucket("cluster-state")
        self.pod_env = {"AWS_ACCESS_KEY_ID": "machine", "AWS_SECRET_ACCESS_KEY": "secret"}
        plane.call("POST", "/api/v1/namespaces", {"metadata": {"name": self.namespace}})
        plane.call("POST", PRIORITIES, {"metadata": {"name": "high"}, "value": 100}, unless=[409])
        accounts = f"{self.path}/serviceaccounts"
        wait_for(lambda: plane.items(accounts), "the controller manager")
        plane.call("POST", accounts, {"metadata": {"name": "airflow"}})
        token = plane.call("POST", f"{accounts}/airflow/token", {"spec": {}})["status"]["token"]
        self.env = {"AIRFLOW_CONN_KUBERNETES_DEFAULT": plane.connection(token)}
        for name, value in (
            self.env | {"AIRFLOW_CONN_ADMIN": plane.connection(plane.token)}
        ).items():
            monkeypatch.setenv(name, value)

    def set_up(self):
        flags = f"--namespace {self.namespace} --airflow-identity {self.namespace}:airflow"
        assert main(f"setup kubernetes --apply --conn-id admin {flags}".split()) == 0

    def close(self):
        self.plane.call("DELETE", self.jobs_path)
        self.plane.call("DELETE", f"{self.path}/pods", gracePeriodSeconds=0)

    def placement(self, spec=None, labels=None, **overrides):
        env = [{"name": name, "value": value} for name, value in self.pod_env.items()]
        spec = dict(spec or {})
        spec["containers"] = [{"env": env} | spec.get("containers", [{}])[0]]
        template = {"metadata": {"labels": labels or {}}, "spec": spec}
        usual = {"gpus": "A100:1", "namespace": self.namespace, "bucket": self.bucket}
        return Kubernetes(**usual | {"pod_template": template} | overrides)

    def user_bucket(self, name):
        return self._storage.user_bucket(name)

    def pods(self):
        """Return the pods of all jobs of ours."""
        return self.plane.items(f"{self.path}/pods", labelSelector=TOKEN_LABEL)

    def jobs(self):
        return self.plane.items(self.jobs_path)

    def is_empty(self):
        return not (self.jobs() or self.pods())

    @property
    def alive(self):
        running = [pod for pod in self.pods() if pod["status"]["phase"] in ("Pending", "Running")]
        jobs = [job for job in self.jobs() if not job["status"].get("conditions")]
        return {each["metadata"]["labels"][TOKEN_LABEL] for each in running + jobs}

    def occupy(self, name, gpus=1, **spec):
        """Start someone else's pod, and return once it has its GPUs."""
        container = {"name": "c", "image": IDLE_IMAGE, "resources": {"limits": {GPU: str(gpus)}}}
        pod = {"metadata": {"name": name}, "spec": {"containers": [container], **spec}}
        self.plane.call("POST", f"{self.path}/pods", pod)
        path = f"{self.path}/pods/{name}"
        wait_for(lambda: self.plane.call("GET", path)["spec"].get("nodeName"), f"a node for {name}")

    def vacate(self, name):
        self.plane.call("DELETE", f"{self.path}/pods/{name}")

    def set_capacity(self, region, has_capacity):
        """For a cluster of one node with two GPUs."""
        return self.vacate("other") if has_capacity else self.occupy("other", 2)

    def preempt(self, notice_seconds):
        """Evict our pods, as `kubectl drain` does."""
        for name in [pod["metadata"]["name"] for pod in self.pods()]:
            eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
            eviction["deleteOptions"] = {"gracePeriodSeconds": notice_seconds}
            self.plane.call("POST", f"{self.path}/pods/{name}/eviction", eviction, unless=[404])

    def limit(self, **hard):
        """Give the namespace a ResourceQuota, and return once it is in force."""
        quota = {"metadata": {"name": "gpus"}, "spec": {"hard": hard}}
        self.plane.call("POST", f"{self.path}/resourcequotas", quota)
        path = f"{self.path}/resourcequotas/gpus"
        wait_for(lambda: self.plane.call("GET", path)["status"].get("used"), "the quota")
