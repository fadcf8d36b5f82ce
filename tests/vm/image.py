"""A Debian disk image that boots as a cloud's would. Built once, and kept outside git."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "airflow-skynomad"
TOOLS = ("qemu-system-x86_64", "qemu-img", "debootstrap", "genisoimage", "mke2fs", "socat")
PACKAGES = (
    "systemd,systemd-sysv,udev,dbus,cloud-init,docker.io,apparmor,linux-image-cloud-amd64,zstd,"
    "busybox-static,bash-static,mdadm,xfsprogs,e2fsprogs,python3-pip,procps,iproute2,iptables,"
    "ca-certificates,unattended-upgrades,containernetworking-plugins"
)
IDLE_UNITS = (
    "cloud-config.service",
    "e2scrub_reap.service",
    "getty.target",
    "ldconfig.service",
    "serial-getty@ttyS0.service",
    "systemd-journal-catalog-update.service",
    "unattended-upgrades.service",
)
SDKS = ("boto3", "google-cloud-storage")
"""Installed beforehand, as pip takes minutes over them under emulation."""


def _run(*argv):
    subprocess.run(argv, check=True, stdout=sys.stderr)


def built():
    """The folder with `disk.raw`, `vmlinuz` and `initrd.img`."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for path in sorted((HERE / "guest").rglob("*")):
        digest.update(path.name.encode() + (path.read_bytes() if path.is_file() else b""))
    folder = CACHE / f"vm-{digest.hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "done").exists():
            for stale in CACHE.glob("vm-*"):
                shutil.rmtree(stale)
            _pack(base(), folder)
    return folder


def base():
    """The folder with the system's files, from which the disk is packed."""
    root = CACHE / f"root-{hashlib.sha256(repr((PACKAGES, SDKS)).encode()).hexdigest()[:12]}"
    if not (root / "done").exists():
        shutil.rmtree(root, ignore_errors=True)
        _run("debootstrap", "--variant=minbase", "bookworm", root)
        _install_packages(root)
        site = root / "usr/local/lib/python3.11/dist-packages"
        pins = HERE.parents[1] / "constraints.txt"
        uv = Path(sys.executable).with_name("uv")
        options = ["--quiet", "--python-version", "3.11", "--constraints", pins, "--target", site]
        _run(uv, "pip", "install", "--link-mode", "copy", *options, *SDKS)
        inside = Path("/") / site.relative_to(root)
        _run("chroot", root, "python3", "-m", "compileall", "-q", inside)
        (root / "done").touch()
    return root


def _install_packages(root):
    """By apt, since debootstrap resolves no virtual package. Nothing may start on this host."""
    forbid = root / "usr/sbin/policy-rc.d"
    forbid.write_text("#!/bin/sh\nexit 101\n")
    forbid.chmod(0o755)
    shutil.copy("/etc/hosts", root / "etc")
    apt = ["chroot", root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    options = ["--no-install-recommends", "-o", "DPkg::Options::=--force-unsafe-io"]
    _run(*apt, "update")
    _run(*apt, "install", *options, *PACKAGES.split(","))
    _run(*apt, "clean")
    forbid.unlink()


def _pack(system, folder):
    root = folder / "root"
    folder.mkdir()
    _run("cp", "-a", system, root)
    shutil.copytree(HERE / "guest", root, dirs_exist_ok=True)
    units = ["systemd-networkd.service", "google-startup-scripts.service", "dlami-nvme.service"]
    _run("systemctl", "--root", root, "enable", *units)
    # Emulation is slow, so Docker starts only when it is asked for, and idle units never.
    _run("systemctl", "--root", root, "disable", "docker.service", "containerd.service")
    _run("systemctl", "--root", root, "mask", *IDLE_UNITS)
    _add_container_image(root)
    shutil.copy(next(root.glob("boot/vmlinuz-*")), folder / "vmlinuz")
    shutil.copy(next(root.glob("boot/initrd.img-*")), folder / "initrd.img")
    _run("mke2fs", "-q", "-t", "ext4", "-d", root, folder / "disk.raw", "4G")
    shutil.rmtree(root)
    (folder / "done").touch()


def _add_container_image(root):
    """The files of a small image with bash, for the registry that the tests start."""
    files = root / "image/bin"
    files.mkdir(parents=True)
    (root / "image/tmp").mkdir()
    shutil.copy(root / "bin/busybox", files)
    shutil.copy(root / "bin/bash-static", files / "bash")
    listed = subprocess.run(
        [files / "busybox", "--list"], capture_output=True, text=True, check=True
    )
    for name in set(listed.stdout.split()) - {"busybox"}:
        (files / name).symlink_to("busybox")
    _run("tar", "-C", root / "image", "-cf", root.parent / "layer.tar", ".")
    shutil.rmtree(root / "image")


if __name__ == "__main__":
    print(built())
