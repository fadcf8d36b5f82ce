"""A small container image with a shell, Python and boto3, made from the VM's own files."""

import hashlib
import json
import re
import shutil
import subprocess
import tarfile

from tests.vm import image

NAME = "registry.test/python:3.11"
_SITE = "usr/local/lib/python3.11/dist-packages"
_PACKAGES = ("boto3*", "botocore*", "dateutil", "jmespath", "s3transfer", "six.py", "urllib3")
_UNUSED = shutil.ignore_patterns("test", "tests", "distutils", "lib2to3", "pydoc_data", "config-3*")


def archive(built):
    """Return the path of a file for `ctr images import`. It is made once, beside the VM's disk."""
    if not (path := built / "python-image.tar").exists():
        root = built / "python-image"
        shutil.rmtree(root, ignore_errors=True)
        with tarfile.open(built / "layer.tar") as shell:
            shell.extractall(root / "files", filter="tar")
        _add_python(image.base(), root / "files")
        subprocess.run(["tar", "-C", root / "files", "-cf", root / "layer.tar", "."], check=True)
        digest = hashlib.sha256((root / "layer.tar").read_bytes()).hexdigest()
        config = {
            "architecture": "amd64",
            "os": "linux",
            # The pod's sandbox uses this image too, and must keep running.
            "config": {"Cmd": ["sleep", "1000000"], "Env": ["PATH=/usr/bin:/bin"]},
            "rootfs": {"type": "layers", "diff_ids": [f"sha256:{digest}"]},
        }
        manifest = [{"Config": "config.json", "RepoTags": [NAME], "Layers": ["layer.tar"]}]
        (root / "config.json").write_text(json.dumps(config))
        (root / "manifest.json").write_text(json.dumps(manifest))
        parts = ["manifest.json", "config.json", "layer.tar"]
        subprocess.run(["tar", "-C", root, "-cf", root / "image.tar", *parts], check=True)
        (root / "image.tar").replace(path)
        shutil.rmtree(root)
    return path


def _add_python(base, files):
    def copy(path, **options):
        target = files / path.relative_to(base)
        target.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            shutil.copytree(path, target, symlinks=True, **options)
        else:  # A link may be absolute, and must not lead out to this host's file.
            inside = ["chroot", base, "realpath", f"/{path.relative_to(base)}"]
            real = subprocess.run(inside, capture_output=True, text=True, check=True).stdout.strip()
            shutil.copy2(base / real.lstrip("/"), target)

    copy(base / "usr/bin/python3")
    copy(base / "usr/lib/python3.11", ignore=_UNUSED)
    for path in (each for pattern in _PACKAGES for each in (base / _SITE).glob(pattern)):
        copy(path, ignore=_other_services)
    modules = [f"/{path.relative_to(base)}" for path in base.glob("usr/lib/python3.11/*/*.so")]
    listed = ["chroot", base, "ldd", "/usr/bin/python3", *modules]
    needed = subprocess.run(listed, capture_output=True, text=True, check=True).stdout
    for library in set(re.findall(r"\s/(lib\S+) \(", needed)):
        copy(base / library)


def _other_services(folder, names):
    is_data = folder.endswith("botocore/data")
    return [name for name in names if is_data and name not in ("s3", "sts") and "." not in name]
