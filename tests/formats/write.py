"""Writes what this release stores: `python -m tests.formats.write tests/formats/<new folder>`.

A bucket becomes one JSON object of keys and texts.
See docs/internals/formats.md for when to run it.
"""

import asyncio
import json
import os
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

from airflow_skynomad import Aws, Gcp, Local
from airflow_skynomad.agent.protocol import Action, Orders, Program, Stage, Status
from airflow_skynomad.checkpoints.head import Checkpoint, publish, seal
from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.checkpoints.records import encode
from airflow_skynomad.checkpoints.tree import scan
from airflow_skynomad.checkpoints.upload import Snapshot, upload_snapshot
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobSpec, Try
from airflow_skynomad.scheduler.state.journal import Phase, dump
from airflow_skynomad.simulation.clock import run_virtually
from airflow_skynomad.triggers.skynomad import SkyNomadTrigger
from chaos.cloud import OUTPUT_URL
from tests.fakes.simulated import HOUR, INPUT_URL, JOB, Market, SimulatedCloud, Workload

PROGRAM = Program(("python", "train.py"), ("make",), {"RATE": "0.1"}, image="trainer:1")
PUBLIC = {
    "machine_image": "an-image",
    "disk_gb": 500,
    "on_demand_price": 10.0,
    "spot_price": 3.0,
    "egress_usd_per_gb": 0.05,
    "speed": 1.5,
}
PLACEMENTS = {
    "local": Local("/srv/cloud", trace_start=60, speedup=10),
    "aws": Aws(
        "g6.12xlarge",
        ["us-west-2"],
        "an_account",
        zones=["us-west-2a"],
        buckets={"us-west-2": "a-bucket"},
        subnets={"us-west-2": ["subnet-0a"]},
        security_groups={"us-west-2": ["sg-0a"]},
        tags={"team": "vision"},
        **PUBLIC,
    ),
    "gcp": Gcp(
        "n1-standard-8",
        ["us-central1"],
        "a_project",
        project="a-project",
        accelerators={"nvidia-tesla-t4": 1},
        network="a-network",
        subnets={"us-central1": "a-subnet"},
        network_tags=["training"],
        external_ip=False,
        labels={"team": "vision"},
        disk_type="pd-ssd",
        **PUBLIC,
    ),
}


def texts(store):
    return {entry.key: store.get(entry.key).decode() for entry in store.list("")}


def snapshot(folder):
    (folder / "step-5" / "empty").mkdir(parents=True)
    (folder / "step-5" / "weights é").write_text("0.25 0.75")
    (folder / "run.sh").write_text("#!/bin/sh\n")
    (folder / "run.sh").chmod(0o755)
    (folder / "latest").symlink_to("step-5")
    os.utime(folder / "run.sh", (1_000_000, 1_000_000))
    store = MemoryStore()
    first = upload_snapshot(store, "1/", scan(folder), folder.joinpath, Snapshot())
    (folder / "step").write_text("5")
    second = upload_snapshot(store, "2/", scan(folder), folder.joinpath, first)
    newest = Checkpoint((second.key,), 20, 1200.0, 0.5)
    publish(store, "head.json", Checkpoint((first.key,), 19, 600.0, 0.25))
    publish(store, "head.json", newest)
    seal(store, "head.json")
    program = replace(PROGRAM, workdir=first.key, inputs={"data": "in/"}, secrets=("TOKEN",))
    store.put("orders.json", encode(Orders(Action.RUN, 9000.0, program, newest, 1.5, 60.0)))
    status = Status(Stage.FAILED, 50.0, 10.0, 40.0, 0.5, True, 2, "disk full", "why", 3, ("boom",))
    store.put("status.json", encode(status))
    return texts(store)


async def job(workdir):
    """Ten hours of work, caught on its second move, from the east back to the west."""
    west = Market("west-a", 1.0, up=((0, 2), (3.9, 100)))
    workload = Workload(save_every=HOUR, reports_fraction=True, transfer_seconds=20)
    cloud, stored = SimulatedCloud([west, Market("east-a", 2.0)], workload), {}
    cloud.data.put("rows", b"1 2 3")
    cloud.secrets["the_token"] = "an example"
    spec = JobSpec(PROGRAM, 10 * HOUR, 300.0, 0.5, output_url=OUTPUT_URL, max_cost_usd=500.0)
    ticket = await api.submit(
        cloud.world(),
        JOB,
        replace(spec, inputs={"data": INPUT_URL}, secrets={"TOKEN": "the_token"}),
        deadline=lambda start: Deadline(start + 15 * HOUR, "sla of 15h"),
        attempt=Try(1, 2),
        workdir=workdir,
    )

    async def catch(journal):
        phases = [launch.phase for launch in journal.launches]
        if journal.past and phases == [Phase.STOPPING, Phase.STARTING] and not stored:
            stored["mid_move"] = {region.name: texts(s) for region, s in cloud.stores.items()}

    outcome = await asyncio.create_task(api.drive(cloud.world(), ticket, cloud.policy, catch))
    stored["done"] = json.loads(dump(await cloud.journal()))
    stored["event"] = asdict(outcome)
    stored["triggers"] = {
        kind: SkyNomadTrigger([placement.to_dict()], asdict(ticket)).serialize()
        for kind, placement in PLACEMENTS.items()
    }
    return stored


def main(target):
    target.mkdir()  # What an earlier release wrote is never written again.
    with tempfile.TemporaryDirectory() as folder:
        stored = {"snapshot": snapshot(Path(folder))} | run_virtually(job(Path(folder)))
    for name, content in stored.items():
        (target / f"{name}.json").write_text(json.dumps(content, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
