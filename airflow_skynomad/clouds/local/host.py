"""This process acts as a local machine's hypervisor, so that the machine can outlive Airflow.

Run as `python -m airflow_skynomad.clouds.local.host <folder>`.
"""

from __future__ import annotations

import math
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

from airflow_skynomad.clouds.local.machine import End, Machine, Record

TICK_SECONDS = 0.05


def host(machine: Machine, record: Record) -> End:
    """Run an agent for each node until one has ended or the market takes the machines back."""
    agents = []
    for rank in range(record.num_nodes):
        machine.disk(rank).mkdir(parents=True)
        module = [sys.executable, "-m", "airflow_skynomad.agent"]
        agents.append(subprocess.Popen([*module, machine.boot(rank), machine.disk(rank)]))
    while all(agent.poll() is None for agent in agents) and not machine.end():
        now = time.time()
        if now >= (record.preempted_at or math.inf):
            return End(record.preempted_at or now, preempted=True)
        if now >= (record.notice_at or math.inf):
            machine.notice.touch()
        if not machine.folder.exists():
            break
        time.sleep(TICK_SECONDS)
    return End(time.time(), preempted=machine.notice.exists())


def main() -> None:
    machine = Machine(Path(sys.argv[1]))
    record = machine.record()
    assert record is not None
    # Fork and exit, so that the launcher has no long-lived child to reap.
    if pid := os.fork():
        machine.write_record(replace(record, pid=pid))
        return
    end = None
    try:
        end = host(machine, record)
    finally:
        machine.destroy(end or End(time.time()))


if __name__ == "__main__":
    main()
