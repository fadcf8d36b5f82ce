"""etcd, the API server, the scheduler and the controller manager, as processes of the test's."""

import json
import os
import secrets
import shutil
import socket
import ssl
import subprocess
import time
from pathlib import Path

import httpx
import pytest

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "airflow-skynomad"
PROGRAMS = CACHE / "kubernetes"
NODE_GRACE_SECONDS = 20
"""A node that is silent for this long counts as lost."""


def program(name):
    """Return the path of one of Kubernetes's programs, or fail with the way to get it."""
    if found := shutil.which(
        name, path=os.pathsep.join([str(PROGRAMS / "bin"), os.environ["PATH"]])
    ):
        return found
    return pytest.fail(
        f"{name} is missing. Put it on the PATH, or install it from conda-forge:\n"
        f"  micromamba create -y -p {PROGRAMS} -c conda-forge kubernetes-server etcd",
        pytrace=False,
    )


def _free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def wait_for(find, what, seconds=120):
    give_up_at = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < give_up_at, f"waited in vain for {what}"
        time.sleep(0.2)
    return found


class ControlPlane:
    """It enforces RBAC. `call` and `items` act as the cluster's administrator."""

    def __init__(self, folder, node_grace_seconds=NODE_GRACE_SECONDS):
        self.folder, self.port, self.token = Path(folder), _free_port(), secrets.token_hex(16)
        self.url = f"https://127.0.0.1:{self.port}"
        self._node_grace_seconds, self._processes = node_grace_seconds, []

    def __enter__(self):
        try:
            self._start_all()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for process in reversed(self._processes):
            process.kill()
            process.wait()

    def kubeconfig(self, token):
        cluster = {"server": self.url, "certificate-authority": str(self._certificate)}
        return {
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        }

    def connection(self, token):
        """Return an Airflow connection to this cluster."""
        extra = {"kube_config": json.dumps(self.kubeconfig(token))}
        return json.dumps({"conn_type": "kubernetes", "extra": extra})

    def call(self, method, path, body=None, *, unless=(), **query):
        """Return the answer, or None if its status is one of `unless`."""
        kind = "strategic-merge-patch+json" if method == "PATCH" else "json"
        headers = {"Content-Type": f"application/{kind}"}
        answer = self._client.request(method, path, json=body, params=query, headers=headers)
        if answer.status_code in unless:
            return None
        assert answer.is_success, answer.text
        return answer.json()

    def items(self, path, **query):
        return self.call("GET", path, **query)["items"]

    @property
    def _certificate(self):
        return self.folder / "apiserver.crt"

    def _start_all(self):
        folder, etcd, peer = self.folder, _free_port(), _free_port()
        key, config = folder / "accounts.key", folder / "admin.json"
        subprocess.run(["openssl", "genrsa", "-out", key, "2048"], check=True, capture_output=True)
        (folder / "tokens.csv").write_text(f"{self.token},admin,admin,system:masters\n")
        config.write_text(json.dumps(self.kubeconfig(self.token)))
        self._start(
            "etcd",
            f"--data-dir={folder}/etcd --unsafe-no-fsync --listen-peer-urls=http://127.0.0.1:{peer}",
            f"--listen-client-urls=http://127.0.0.1:{etcd}",
            f"--advertise-client-urls=http://127.0.0.1:{etcd}",
        )
        self._start(
            "kube-apiserver",
            f"--etcd-servers=http://127.0.0.1:{etcd} --cert-dir={folder} --secure-port={self.port}",
            "--bind-address=127.0.0.1 --advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/24",
            f"--authorization-mode=RBAC --token-auth-file={folder}/tokens.csv",
            f"--service-account-key-file={key} --service-account-signing-key-file={key}",
            "--service-account-issuer=https://127.0.0.1",
        )
        wait_for(self._is_ready, f"the API server, whose log is in {folder}")
        common = f"--kubeconfig={config} --leader-elect=false --secure-port=0"
        self._start("kube-scheduler", common)
        self._start(
            "kube-controller-manager",
            common,
            f"--service-account-private-key-file={key} --root-ca-file={self._certificate}",
            f"--flex-volume-plugin-dir={folder}/plugins --node-monitor-period=1s",
            f"--node-monitor-grace-period={self._node_grace_seconds}s",
        )

    def _start(self, name, *flags):
        with (self.folder / f"{name}.log").open("wb") as log:
            argv = [program(name), *" ".join(flags).split()]
            self._processes.append(subprocess.Popen(argv, stdout=log, stderr=log, env={}))

    def _is_ready(self):
        try:
            self._client = httpx.Client(
                base_url=self.url,
                verify=ssl.create_default_context(cafile=self._certificate),
                headers={"Authorization": f"Bearer {self.token}"},
                timeout=30,
                trust_env=False,
            )
            return self._client.get("/readyz").is_success
        except (OSError, httpx.TransportError):
            return False
