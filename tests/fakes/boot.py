"""Runs a real boot script as a local process, made safe first."""

import os
import re
import subprocess
import sys
from pathlib import Path

from airflow_skynomad.clouds import boot
from airflow_skynomad.clouds.local.machine import MARKER, End, Machine

METADATA = r"http://(169\.254\.169\.254|metadata\.google\.internal)"
DELETES_ITSELF_AT = "https://compute.googleapis.com/compute/v1/"
REPORTS_AT = "https://storage.googleapis.com/upload/"
LATER_BOOTS = "/var/lib/cloud/scripts/per-boot"
NEVER = (
    r"169\.254\.|metadata\.google|\b(shutdown|poweroff|halt|reboot|systemctl)\b|apt-get|https://"
    r"|/var/lib/(cloud|skynomad)"
)


class BootedMachine:
    """`metadata_url` is the loopback server that stands in for the cloud's metadata address."""

    def __init__(self, folder, script, metadata_url, env):
        assert metadata_url.startswith("http://127.0.0.1:")
        self.folder = Path(folder).resolve()
        self.folder.mkdir(parents=True)
        script = re.sub(METADATA, metadata_url, script)
        script = script.replace(DELETES_ITSELF_AT, f"{metadata_url}/compute/v1/")
        script = script.replace(REPORTS_AT, f"{metadata_url}/upload/")
        script = script.replace(boot.POWER_OFF, f"touch {self.folder}/powered-off")
        script = script.replace(boot.HOME, f"{self.folder}/disk")
        script = script.replace(LATER_BOOTS, f"{self.folder}/per-boot")
        script = script.replace(boot.OWN_ADDRESS, "echo 127.0.0.1")
        script = re.sub(r"try apt-get|try python3 -m pip", "false", script)
        assert not re.search(NEVER, script), "this script is not safe to run in a test"
        (self.folder / "script").write_text(script)
        env = {
            "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.defpath]),
            "HOME": str(self.folder),
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_GCE_CHECK": "true",
            MARKER: str(self.folder),
            **env,
        }
        with (self.folder / "console.log").open("wb") as console:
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
