"""Checks that the machine's GPUs work."""

from __future__ import annotations

import re
import subprocess
import time
from collections import Counter
from typing import NamedTuple

from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.protocol import Stage

_LISTING_SECONDS = 120
_GPU = re.compile(r"^GPU \d+: (.*?)(?: \(UUID: .*\))?$", re.MULTILINE)
_NO_DRIVER = re.compile(
    r"not installed|communicate with the NVIDIA driver|version mismatch|libnvidia-ml", re.IGNORECASE
)


class Gpus(NamedTuple):
    """`Gpus` holds what `nvidia-smi -L` reported."""

    names: list[str]
    complaint: str
    """The rest of the output of `nvidia-smi -L`, or why it could not run."""


def list_gpus() -> Gpus:
    try:
        done = subprocess.run(
            ["nvidia-smi", "-L"],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_LISTING_SECONDS,
            check=False,
        )
    except OSError:
        return Gpus([], "nvidia-smi is not installed")
    except subprocess.TimeoutExpired:
        return Gpus([], "nvidia-smi does not answer")
    rest = _GPU.sub("", f"{done.stdout}\n{done.stderr}")
    return Gpus(_GPU.findall(done.stdout), " ".join(rest.split())[:300].rstrip("."))


def require_gpus(count: int, patience_seconds: float, log: Log) -> None:
    """Wait for `count` working GPUs, whose driver may load late. Raise `End` on a timeout."""
    give_up_at = time.monotonic() + patience_seconds
    while len((found := list_gpus()).names) < count and time.monotonic() < give_up_at:
        time.sleep(patience_seconds / 20)
    if len(found.names) >= count:
        kinds = ", ".join(f"{n} x {name}" for name, n in Counter(found.names).items())
        return log.say(f"GPUs: {kinds}.")
    said = f" ({found.complaint})" if found.complaint else ""
    if not found.names and _NO_DRIVER.search(found.complaint):
        raise End(
            Stage.BROKEN,
            f"its image cannot drive its GPUs{said}. Set machine_image= to one whose driver can",
            is_image_unfit=True,
        )
    raise End(Stage.BROKEN, f"only {len(found.names)} of its {count} GPUs work{said}")
