import os
import shutil

import airflow  # noqa: F401  Within a test, its first import would remove caplog's handler.
import pytest

from tests.vm import image
from tests.vm.machine import VirtualMachine
from tests.vm.mirror import start_mirror


class Account:
    """One of the two emulators, whose machines are virtual ones."""

    def __init__(self, vendor, fake, built, mirror):
        self.vendor, self.fake, self.mirror = vendor, fake, mirror
        self.machines, self.disks, self.scratch = [], 1, None
        self._built = built
        if vendor == "aws":
            fake.layer.new_machine = self._new_machine
        else:  # So that its own power-off is seen too.
            fake.engine.new_machine, fake.engine.deletes_at_once = self._new_machine, False

    def placement(self, **overrides):
        """Of a type with one GPU and local SSDs."""
        kind = {"machine_type": "a2-ultragpu-1g"} if self.vendor == "gcp" else {}
        return self.fake.placement(**kind | overrides)

    def deny_the_bucket(self):
        if self.vendor == "aws":
            self.fake.layer.denied_to_machines.add("s3:GetObject")
        else:
            self.fake.deny_machines_their_bucket()

    def _new_machine(self, folder, script, metadata_url, env, driver):
        options = {"disks": self.disks, "ports": [self.mirror.server_port], "scratch": self.scratch}
        arguments = self._built, self.vendor, folder, script, metadata_url, env
        self.machines.append(VirtualMachine(*arguments, **options))
        return self.machines[-1]


@pytest.fixture(scope="session")
def built():
    if lacking := [tool for tool in image.TOOLS if not shutil.which(tool)]:
        pytest.fail(
            f"Install {', '.join(lacking)}: see docs/internals/contributing.md.", pytrace=False
        )
    if os.geteuid():
        pytest.fail("Building the image with debootstrap needs root.", pytrace=False)
    return image.built()


@pytest.fixture(params=["aws", "gcp"])
def account(request, built):
    mirror = start_mirror((built / "layer.tar").read_bytes())
    account = Account(request.param, request.getfixturevalue(request.param), built, mirror)
    yield account
    mirror.close()
    for machine in account.machines:
        print(f"The console of {machine.folder.name}:\n{machine.console[-6000:]}")
