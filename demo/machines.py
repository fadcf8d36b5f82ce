"""This module inspects a `Local` cloud's machines from outside, as a cloud's console would."""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from demo.waiting import wait_for


@dataclass(frozen=True)
class Machine:
    """A machine is the record of one launch on a `Local` cloud."""

    folder: Path
    zone: str
    mode: str
    job: str
    launched_at: float


def launched(root: Path) -> list[Machine]:
    """Return every machine that was launched to run a job, oldest first. Probes are left out."""
    machines = []
    for path in root.glob("machines/*/machine.json"):
        record = json.loads(path.read_text())
        if not record["is_probe"]:
            zone, mode, job = record["zone"], record["mode"], record["job"]
            machines.append(Machine(path.parent, zone, mode, job, record["launched_at"]))
    return sorted(machines, key=lambda machine: machine.launched_at)


def machine_of(process: psutil.Process) -> Path | None:
    """Return the folder of the machine on which `process` runs, or None if it runs on none."""
    try:
        folder = process.environ().get("SKYNOMAD_LOCAL_MACHINE")
    except psutil.Error:
        return None
    return Path(folder) if folder else None


def processes(folder: Path) -> list[psutil.Process]:
    """Return the live processes of every machine under `folder`."""
    return [
        process
        for process in psutil.process_iter()
        if (machine := machine_of(process)) and machine.is_relative_to(folder)
    ]


def power_off(folder: Path) -> None:
    """Kill every machine under `folder`. Machines outlive Airflow by design."""

    def none_left() -> bool:
        running = processes(folder)
        for process in running:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        return not running

    wait_for("the machines to end", none_left, seconds=30)
