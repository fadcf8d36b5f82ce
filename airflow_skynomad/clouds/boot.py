"""This module builds a cloud machine's first-boot script, and the agent zip that it downloads."""

from __future__ import annotations

import functools
import hashlib
import io
import shlex
import zipfile
from dataclasses import dataclass, replace
from importlib import resources
from urllib.parse import urlsplit

from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.checkpoints.records import as_text
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.clouds.console import FAILED
from airflow_skynomad.clouds.machine_setup import machine_setup
from airflow_skynomad.placements.base import PublicCloud

HOME = "/var/lib/skynomad"
POWER_OFF = "shutdown -h now"
OWN_ADDRESS = "hostname -I"
CONSOLE = "/dev/console"
PAUSES = "1 2 4 8 15 30"
"""The boot script waits this many seconds between successive tries of a failed command."""
BACKSTOP_SECONDS = 900
"""The boot script stops retrying this long after the launch's first expiry time."""
LINGER_HEARTBEATS = 10
LEAST_LINGER_SECONDS = 30
"""A machine that cannot report its failed boot stays up at least this long, to show its console."""
UNREPORTED_FLAG = "is_unheard"
"""The boot script sets this shell variable when it could not report its failure."""
_NEVER_BY_PROXY = ("localhost", "127.0.0.1", "169.254.169.254", "metadata.google.internal")


@dataclass(frozen=True)
class Platform:
    """A `Platform` holds the parts of the boot script that differ between clouds."""

    sdk_check: str
    """This Python code fails if the machine image lacks a recent enough storage SDK."""
    sdk_requirement: str
    """The boot script installs this pip requirement if `sdk_check` fails."""
    fetch: str
    """This Python code downloads the object `key` from `bucket` to the file `path`.

    It then writes the object `proof`, so that missing permissions show before the agent starts.
    """
    notice_url: str
    before_power_off: str = ""
    """This shell code runs before power-off, on a cloud that still bills a stopped machine."""
    report_failure: str = "false"
    """This shell code sends the file `failure` to the driver, and fails if it cannot."""
    later_boots: str = ""
    """Scripts in this folder run at every reboot, on a cloud that runs our script only once."""
    variables: tuple[tuple[str, str], ...] = ()
    """The boot script exports these environment variables for the SDK."""


@functools.cache
def agent_bundle() -> tuple[str, bytes]:
    """Return the agent zip's bucket key, which contains its SHA-256, and the zip's bytes."""
    package, buffer = resources.files("airflow_skynomad"), io.BytesIO()
    sources = {"airflow_skynomad/__init__.py": b""}
    parts = ["agent", "checkpoints"]
    for part in parts:
        for file in (package / part).iterdir():
            if file.is_dir():
                parts.append(f"{part}/{file.name}")
            elif file.name.endswith(".py"):
                sources[f"airflow_skynomad/{part}/{file.name}"] = file.read_bytes()
    with zipfile.ZipFile(buffer, "w") as bundle:
        for name, source in sorted(sources.items()):
            bundle.writestr(zipfile.ZipInfo(name), source, zipfile.ZIP_DEFLATED)
    data = buffer.getvalue()
    return f"agent/{hashlib.sha256(data).hexdigest()}.zip", data


def stage_agent(store: Store) -> None:
    """Upload the agent zip to the bucket unless it is already there."""
    key, data = agent_bundle()
    if store.size(key) != len(data):
        store.put(key, data)


def network_variables(placement: PublicCloud) -> dict[str, str]:
    """Return the environment variables for the placement's proxy and package index."""
    variables = {}
    if proxy := placement.proxy:
        direct = ",".join([*_NEVER_BY_PROXY, *(placement.no_proxy or ())])
        variables = {"http_proxy": proxy, "https_proxy": proxy, "no_proxy": direct}
        variables |= {name.upper(): value for name, value in variables.items()}
    if index := placement.package_index:
        variables |= {"PIP_INDEX_URL": index, "UV_DEFAULT_INDEX": index}
        if index.startswith("http:"):
            variables["PIP_TRUSTED_HOST"] = urlsplit(index).netloc
    return variables


def boot_script(
    boot: Boot | None, platform: Platform, *, has_local_disks: bool = False, has_image: bool = False
) -> str:
    """Return the Bash script that runs the agent and then powers the machine off, even on failure.

    Without `boot`, as for a probe, the script only powers off. It holds no secret, and the same
    request always gives the same text.
    """
    lines = [
        "#!/bin/bash",
        f"power_off() {{\n{platform.before_power_off}\n{POWER_OFF}\n}}",
        "trap power_off EXIT",
    ]
    if boot is None:
        return "\n".join([*lines, ""])
    if folder := platform.later_boots:
        script = f"{folder}/skynomad"
        lines += [
            f"mkdir -p {folder}",
            f"printf '#!/bin/sh\\n%s\\n' {shlex.quote(POWER_OFF)} > {script}",
            # Sync now, because the script would otherwise be lost in a kernel panic.
            f"chmod +x {script} && sync {script} {folder}",
        ]
    variables = [*platform.variables, *boot.variables.items()]
    lines += [f"export {name}={shlex.quote(value)}" for name, value in variables]
    rank = 0 if boot.num_nodes == 1 else None
    boot = replace(boot, rank=rank, notice_url=platform.notice_url)
    key, _ = agent_bundle()
    bucket, _, prefix = boot.store_url.partition("://")[2].partition("/")
    keys = [f"{prefix}/{each}".lstrip("/") for each in (key, f"{boot.mailbox.root}booted-")]
    return "\n".join(lines) + _SCRIPT.format(
        home=HOME,
        machine_setup=machine_setup(
            has_local_disks=has_local_disks, has_image=has_image, variables=boot.variables
        ),
        failed=FAILED,
        console=CONSOLE,
        report=platform.report_failure,
        unheard=UNREPORTED_FLAG,
        linger=max(LEAST_LINGER_SECONDS, int(LINGER_HEARTBEATS * boot.heartbeat_seconds)),
        boot=shlex.quote(as_text(boot)),
        pauses=PAUSES,
        give_up_at=int(boot.expires_at) + BACKSTOP_SECONDS,
        check=shlex.quote(platform.sdk_check),
        requirement=shlex.quote(platform.sdk_requirement),
        fetch=shlex.join([_FETCH + platform.fetch, bucket, *keys, "agent.zip"]),
        sha256=key.removeprefix("agent/").removesuffix(".zip"),
        own_address=OWN_ADDRESS,
    )


_FETCH = """import sys
sys.tracebacklimit = 0
bucket, key, proof, path = sys.argv[1:]
proof += os.urandom(4).hex()
"""
_SCRIPT = """
export HOME="${{HOME:-/root}}"
mkdir -p {home} && cd {home} || exit
# A machine that has rebooted has lost its job's processes, and the driver has moved on.
mkdir booted && sync booted . || exit
exec > >(tee --output-error=warn boot.log) 2>&1
{machine_setup}

on_failure() {{
  trap - ERR; set +e
  sleep 0.5
  grep . boot.log | tail -n 3 | cut -c-600 | uniq > failure
  sed 's/^/{failed} /' failure >> {console}
  {report} || {{ {unheard}=1; sleep {linger}; }}
  exit 1
}}
set -u; trap on_failure ERR
printf %s {boot} > boot.json

try() {{
  for pause in {pauses}; do
    left=$(({give_up_at} - $(date +%s)))
    [ "$left" -gt 0 ] || return 1
    timeout "$left" "$@" && return
    sleep $pause
  done
  return 1
}}
# -I and a path of our own, so that the job's Python never sees the agent's packages.
own_path='import sys; sys.path[:0] = ["agent.zip", "sdk"]; import os
sys.path[:2] = map(os.path.abspath, sys.path[:2])
'
if ! python3 -I -c {check} 2>/dev/null; then
  python3 -m pip --version || {{ try apt-get update; try apt-get install -y python3-pip; }}
  try python3 -m pip install --quiet --target sdk {requirement}
fi
fetch() {{ try python3 -I -c "$own_path$1" "${{@:2}}"; }}
fetch {fetch}
echo '{sha256}  agent.zip' | sha256sum --check --quiet

export SKYNOMAD_NODE_ADDRESS="$({own_address} | cut -d' ' -f1)"
agent="${{own_path}}from airflow_skynomad.agent.__main__ import main; main()"
(echo $BASHPID > agent.pid; exec python3 -I -c "$agent" boot.json disk)
"""
