"""Runs a real boot script as a local process, made safe first."""

import os
import re
import subprocess
import sys
from pathlib import Path

from airflow_skynomad.clouds import boot, machine_setup
from airflow_skynomad.clouds.local.machine import MARKER, End, Machine

METADATA = r"(169\.254\.169\.254|metadata\.google\.internal)"
DELETES_ITSELF_AT = "https://compute.googleapis.com/compute/v1/"
REPORTS_AT = "https://storage.googleapis.com/upload/"
LATER_BOOTS = "/var/lib/cloud/scripts/per-boot"
NO_HOST = r"169\.254\.|metadata\.google|https://(?!127\.0\.0\.1:\d)"
NEVER = (
    rf"{NO_HOST}|\b(shutdown|poweroff|halt|reboot|systemctl|systemd-run|mount|mdadm|ulimit)\b"
    r"|apt-get|mkfs|/etc/|/dev/(?!null)|/var/lib/(cloud|skynomad)"
)
MACHINE_SETUP = rf"(?s){re.escape(machine_setup.BEGIN)}.*{re.escape(machine_setup.END)}"
GPU = "GPU {}: NVIDIA L4 (UUID: GPU-0)"


def redirected(script, metadata_url):
    """With the mock at `metadata_url` in place of each of the cloud's own addresses."""
    script = re.sub(f"http://{METADATA}", metadata_url, script)
    script = re.sub(METADATA, "localhost", script)  # In the hosts that no proxy is for.
    script = script.replace(DELETES_ITSELF_AT, f"{metadata_url}/compute/v1/")
    script = script.replace(REPORTS_AT, f"{metadata_url}/upload/")
    assert not re.search(NO_HOST, script), "this script would reach beyond the test's servers"
    return script


def nvidia_smi(gpus):
    """Shell that lists so many GPUs, as `nvidia-smi -L` does."""
    return "".join(f"echo '{GPU.format(n)}'\n" for n in range(gpus)) or "echo No devices were found"


class BootedMachine:
    """`metadata_url` is the loopback server that stands in for the cloud's metadata address.

    `driver` is the shell of its `nvidia-smi`. None for an image without one. `docker` is likewise.
    """

    def __init__(self, folder, script, metadata_url, env, driver=None, docker=None):
        assert metadata_url.startswith("http://127.0.0.1:")
        self.folder = Path(folder).resolve()
        (self.folder / "bin").mkdir(parents=True)
        for name, shell in {"nvidia-smi": driver, "docker": docker}.items():
            if shell:
                (self.folder / "bin" / name).write_text(f"#!/bin/sh\n{shell}\n")
                (self.folder / "bin" / name).chmod(0o755)
        script = re.sub(MACHINE_SETUP, "", redirected(script, metadata_url))
        script = script.replace(boot.POWER_OFF, f"touch {self.folder}/powered-off")
        script = script.replace(boot.HOME, f"{self.folder}/disk")
        script = script.replace(boot.CONSOLE, f"{self.folder}/console.log")
        script = script.replace(LATER_BOOTS, f"{self.folder}/per-boot")
        script = script.replace(boot.OWN_ADDRESS, "echo 127.0.0.1")
        script = re.sub(r"try apt-get|try python3 -m pip", "false", script)
        assert not re.search(NEVER, script), "this script is not safe to run in a test"
        (self.folder / "script").write_text(script)
        folders = [str(self.folder / "bin"), os.path.dirname(sys.executable), os.defpath]
        env = {
            "PATH": os.pathsep.join(folders),
            "HOME": str(self.folder),
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_GCE_CHECK": "true",
            MARKER: str(self.folder),
            **env,
        }
        with (self.folder / "console.log").open("ab") as console:
            self._process = subprocess.Popen(
                ["bash", self.folder / "script"],
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=console,
                stderr=console,
                start_new_session=True,
            )

    @property
    def is_powered_off(self):
        return (self.folder / "powered-off").exists()

    @property
    def console(self):
        return (self.folder / "console.log").read_text()

    def destroy(self):
        """Kill every process of the machine and wipe its disk. Safe to repeat."""
        self._process.kill()
        self._process.wait()
        Machine(self.folder).destroy(End(0.0))
