"""This module helps NCCL to find EFA, the fast network between the nodes of a job on AWS.

NCCL reaches EFA only through the aws-ofi-nccl plugin and libfabric. If it cannot load them, it
silently uses TCP. Some images have both in folders that the loader does not search.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from airflow_skynomad.agent.view import View

DEVICES = Path("/sys/class/infiniband")
_PLUGIN_PREFIXES = (
    "/opt/amazon/ofi-nccl",
    "/opt/amazon/aws-ofi-nccl",
    "/opt/aws-ofi-nccl",
    "/opt/aws-ofi-nccl/install",
)
_LIBRARY_FOLDERS = ("lib", "lib64", "lib/x86_64-linux-gnu", "lib/aarch64-linux-gnu")
_PLUGINS = {"libnccl-net-ofi.so": "ofi", "libnccl-net-aws-ofi.so": "aws-ofi", "libnccl-net.so": ""}
"""This maps each file name of the plugin to the value of `NCCL_NET_PLUGIN` that selects it."""
_PLUGIN_MARK = b"NET/OFI"
"""These bytes identify AWS's plugin, since other vendors also use the name `libnccl-net.so`."""


class Efa(NamedTuple):
    """This holds the environment variables that let NCCL use EFA, or a warning that it cannot."""

    variables: dict[str, str]
    warning: str | None = None


def has_efa() -> bool:
    """Return whether this machine has an EFA interface."""
    return any(driver.resolve().name == "efa" for driver in DEVICES.glob("*/device/driver"))


def find_efa(view: View, variables: Mapping[str, str]) -> Efa:
    """Search the job's file system for the EFA libraries, and return the variables to add."""
    searched = [folder for folder in variables.get("LD_LIBRARY_PATH", "").split(":") if folder]
    searched += [*_configured_folders(view), *_libraries_in("/usr")]
    folders = [*searched, *_libraries_in(*_PLUGIN_PREFIXES, "/usr/local")]
    plugin = next(_plugins(view, folders), None)
    fabric = next(_libfabrics(view, [*_libraries_in("/opt/amazon/efa"), *folders]), None)
    if not (plugin and fabric):
        lacking = ["aws-ofi-nccl"] * (not plugin) + ["libfabric"] * (not fabric)
        return Efa(
            {},
            f"NCCL will use TCP and not this machine's EFA, which is many times faster, because "
            f"the job's image has no {' and no '.join(lacking)}. Use an image that has both, such "
            "as an AWS Deep Learning Container, or run AWS's EFA installer in the setup",
        )
    folder, name = plugin
    chosen = variables.get("NCCL_NET_PLUGIN")
    if chosen and "ofi" not in chosen and chosen not in (name, f"{folder}/{name}"):
        return Efa(
            {},
            f"NCCL may use TCP and not this machine's EFA, because NCCL_NET_PLUGIN is {chosen}. "
            f"To use EFA, set it to {_PLUGINS[name] or name} in env=",
        )
    added = {"NCCL_NET_PLUGIN": _PLUGINS[name]} if _PLUGINS[name] and not chosen else {}
    if unsearched := [each for each in dict.fromkeys([folder, fabric]) if each not in searched]:
        paths = [*unsearched, variables.get("LD_LIBRARY_PATH")]
        added["LD_LIBRARY_PATH"] = ":".join(filter(None, paths))
    return Efa(added)


def _libraries_in(*prefixes: str) -> list[str]:
    return [f"{prefix}/{folder}" for prefix in prefixes for folder in _LIBRARY_FOLDERS]


def _configured_folders(view: View) -> Iterator[str]:
    with contextlib.suppress(OSError):
        for file in sorted(_reach(view, "/etc", "ld.so.conf.d").glob("*.conf")):
            lines = os.fsdecode(file.read_bytes()).splitlines()
            yield from (line.strip() for line in lines if line.startswith("/"))


def _plugins(view: View, folders: list[str]) -> Iterator[tuple[str, str]]:
    for name in _PLUGINS:
        for folder in folders:
            with contextlib.suppress(OSError):
                if _PLUGIN_MARK in _reach(view, folder, name).read_bytes():
                    yield folder, name


def _libfabrics(view: View, folders: list[str]) -> Iterator[str]:
    for folder in folders:
        with contextlib.suppress(OSError):
            if _reach(view, folder, "libfabric.so.1").exists():
                yield folder


def _reach(view: View, folder: str, name: str) -> Path:
    return view.reach(view.resolve(Path(folder, name)))
