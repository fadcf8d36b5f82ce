"""A virtual machine that runs a boot script, in place of the emulators' local process."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from tests.fakes.boot import redirected

HOST = "10.0.2.100"
"""Where the guest finds the ports that are forwarded to it. It can reach nothing else."""
LOOPBACK = r"127\.0\.0\.1:(\d+)"
SCRATCH_GB = 6


class VirtualMachine:
    def __init__(
        self,
        image,
        vendor,
        folder,
        script,
        metadata_url,
        env,
        *,
        disks=0,
        ports=(),
        scratch=None,
        files=(),
    ):
        """`disks` is how many blank ones it has. `ports` are loopback's, beyond those in `env`.

        With `scratch`, the image itself mounts the first disk, and leaves it "empty" or "used".
        `files` go on the disk that has the script.
        """
        self.folder = Path(folder)
        (self.folder / "seed").mkdir(parents=True)
        env = {"AWS_EC2_METADATA_DISABLED": "true", "NO_GCE_CHECK": "true", **env}
        shebang, _, script = redirected(script, metadata_url).partition("\n")
        exports = "".join(f"export {name}={value}\n" for name, value in env.items())
        script = f"{shebang}\n{exports}{script}"
        ports = {*map(int, re.findall(LOOPBACK, script)), *ports}
        (self.folder / "seed/user-data").write_text(re.sub(LOOPBACK, rf"{HOST}:\1", script))
        (self.folder / "seed/meta-data").write_text(f"instance-id: {self.folder.name}\n")
        for file in files:
            shutil.copy(file, self.folder / "seed")
        self._run("genisoimage -quiet -volid cidata -joliet -rock -output seed.iso seed")
        self._run(f"qemu-img create -q -f qcow2 -F raw -b {image}/disk.raw root.qcow2")
        drives = ["root.qcow2,cache=unsafe", "seed.iso,format=raw,readonly=on"]
        for number in range(disks):
            self._run(f"qemu-img create -q -f qcow2 blank-{number}.qcow2 {SCRATCH_GB}G")
            drives.append(f"blank-{number}.qcow2,cache=unsafe")
        forwards = "".join(
            f",guestfwd=tcp:{HOST}:{port}-cmd:socat - TCP:127.0.0.1:{port}" for port in ports
        )
        kernel = f"root=/dev/vda rw console=ttyS0 mitigations=off quiet vendor={vendor}"
        kernel += " cloud-init=disabled" * (vendor == "gcp")
        kernel += f" scratch={scratch}" * bool(scratch)
        self._monitor = Path(tempfile.mkdtemp()) / "monitor"  # A socket's path must be short.
        options = "-accel tcg -cpu qemu64 -m 1536 -display none -nodefaults -serial file:console"
        options += f" -kernel {image}/vmlinuz -initrd {image}/initrd.img -device virtio-rng-pci"
        options += f" -monitor unix:{self._monitor},server,nowait -device virtio-net,netdev=net"
        self._process = subprocess.Popen(
            [
                "qemu-system-x86_64",
                *options.split(),
                *("-append", kernel, "-netdev", f"user,id=net,restrict=on,ipv6=off{forwards}"),
                *(word for drive in drives for word in ("-drive", f"if=virtio,file={drive}")),
            ],
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
        )

    @property
    def is_powered_off(self):
        """By the guest itself, and not by `destroy`."""
        return self._process.poll() == 0

    @property
    def console(self):
        path = self.folder / "console"
        return path.read_text(errors="replace") if path.exists() else ""

    def press(self, button):
        """`system_powerdown` is how a cloud asks for a shutdown, and `system_reset` is a crash."""
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.connect(str(self._monitor))
            monitor.sendall(f"{button}\n".encode())
            heard = b""
            # Up to the second prompt, since QEMU drops what it has not read when we hang up.
            while heard.count(b"(qemu) ") < 2:
                heard += monitor.recv(4096) or b"(qemu) "

    def destroy(self):
        self._process.kill()
        self._process.wait()
        for leftover in [*self.folder.glob("*.qcow2"), self._monitor]:
            leftover.unlink(missing_ok=True)
        if self._monitor.parent.exists():
            os.rmdir(self._monitor.parent)

    def _run(self, command):
        subprocess.run(command.split(), cwd=self.folder, check=True)
