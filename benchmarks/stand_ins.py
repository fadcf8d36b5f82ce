"""The real `AwsCloud` and `GcpCloud`, over stand-ins that count each call and batch nothing."""

from __future__ import annotations

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from types import SimpleNamespace
from typing import Any, cast

from google.cloud import compute_v1 as compute

from airflow_skynomad.agent.protocol import Stage, Status
from airflow_skynomad.checkpoints.head import Checkpoint, Head
from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.checkpoints.records import encode
from airflow_skynomad.checkpoints.store import Store, Versioned
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.cloud import AwsCloud
from airflow_skynomad.clouds.gcp.cloud import GcpCloud
from airflow_skynomad.clouds.interface import Cloud
from airflow_skynomad.placements.aws import Aws
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.policy.model import Region

API_SECONDS = 0.1
BUCKET_SECONDS = 0.02
LOG_SECONDS = 15.0
AWS = Aws("g6.xlarge", ["us-west-2", "us-east-2"], machine_image="ami-1", on_demand_price=4.0)
GCP = Gcp("g2-standard-4", ["us-central1", "us-east1"], spot_price=1.0, on_demand_price=4.0)


class Tally:
    def __init__(self) -> None:
        self.calls: Counter[str] = Counter()
        self._lock = threading.Lock()

    def call(self, kind: str) -> None:
        """Count a request, and hold its thread for as long as a network would."""
        with self._lock:
            self.calls[kind] += 1
        time.sleep(BUCKET_SECONDS if kind.startswith("bucket") else API_SECONDS)


class Bucket(MemoryStore):
    """Its machines are arithmetic: what an agent would have written is made up as it is read."""

    def __init__(self, url: str, tally: Tally) -> None:
        super().__init__(url)
        self._tally = tally
        self.started_at: dict[str, float] = {}
        """By mailbox."""

    def get(self, key: str) -> bytes:
        self._tally.call("bucket read")
        if "/log-0/" in key:
            return b"step 1200: loss 0.4321\n"
        mailbox, _, name = key.rpartition("/")
        if name == "status-0.json" and (start := self.started_at.get(mailbox)):
            work = time.time() - start
            segments = int(work / LOG_SECONDS)
            return encode(Status(Stage.RUNNING, start + work, start, work, log_segments=segments))
        return super().get(key)

    def read(self, key: str) -> Versioned | None:
        self._tally.call("bucket read")
        mailbox, _, name = key.rpartition("/")
        if name == "head.json" and (start := self.started_at.get(mailbox)):
            checkpoint = Checkpoint((f"{mailbox}/manifest",), 10**9, time.time() - start)
            return Versioned(encode(Head((checkpoint,))), "")
        return super().read(key)

    def swap(self, key: str, data: bytes, version: str | None) -> str:
        self._tally.call("bucket write")
        mailbox, _, name = key.rpartition("/")
        if name == "orders.json" and b'"action":"run"' in data:
            self.started_at.setdefault(mailbox, time.time())
        return super().swap(key, data, version)


class Ec2:
    """One region's boto3 clients."""

    def __init__(self, region: str, tally: Tally) -> None:
        self._zones, self._tally = [f"{region}a", f"{region}b"], tally
        self._instances: dict[str, dict[str, Any]] = {}

    def get_paginator(self, operation: str) -> Any:
        return SimpleNamespace(paginate=getattr(self, f"_{operation}", None) or self._facts)

    def _describe_instances(self, **ask: Any) -> Iterator[Any]:
        found = list(self._instances.values())
        if (wanted := ask["Filters"][0])["Name"] != "tag-key":
            found = [each for each in found if each["InstanceId"] in wanted["Values"]]
        size = ask["PaginationConfig"]["PageSize"]
        for start in range(0, len(found) or 1, size):
            self._tally.call("aws list")
            yield {"Reservations": [{"Instances": found[start : start + size]}]}

    def _facts(self, **ask: Any) -> Iterator[Any]:
        self._tally.call("aws look-up")
        subnet = {"SubnetId": "subnet-1", "VpcId": "vpc-1", "MapPublicIpOnLaunch": True}
        zones = [
            {"Location": zone, "AvailabilityZone": zone, "SpotPrice": 1, "Timestamp": 0, **subnet}
            for zone in self._zones
        ]
        yield dict.fromkeys(["InstanceTypeOfferings", "Subnets", "SpotPriceHistory"], zones)

    def describe_instance_types(self, **ask: Any) -> Any:
        self._tally.call("aws look-up")
        processor = {"SupportedArchitectures": ["x86_64"]}
        return {"InstanceTypes": [{"ProcessorInfo": processor, "VCpuInfo": {"DefaultVCpus": 4}}]}

    def describe_images(self, **ask: Any) -> Any:
        self._tally.call("aws look-up")
        image = {"Architecture": "x86_64", "BlockDeviceMappings": [], "RootDeviceName": "/dev/sda"}
        return {"Images": [image]}

    def run_instances(self, **ask: Any) -> Any:
        self._tally.call("aws launch")
        instance = self._instances[ask["ClientToken"]] = {
            "InstanceId": ask["ClientToken"],
            "Tags": ask["TagSpecifications"][0]["Tags"],
            "State": {"Name": "running"},
            "LaunchTime": datetime.now(UTC),
        }
        return {"Instances": [instance]}

    def terminate_instances(self, **ask: Any) -> None:
        self._tally.call("aws terminate")
        for name in ask["InstanceIds"]:  # EC2 lists an ended machine for another hour.
            self._instances[name]["State"] = {"Name": "terminated"}

    def head_object(self, **ask: Any) -> Any:
        self._tally.call("bucket read")
        return {"ContentLength": 0}

    def put_object(self, **ask: Any) -> None:
        self._tally.call("bucket write")


class ComputeEngine:
    """One project's clients."""

    project = "benchmark"

    def __init__(self, tally: Tally) -> None:
        self.instances = self.regions = self.machine_types = self
        self._tally = tally
        self._nodes: dict[str, tuple[str, compute.Instance]] = {}

    def store(self, url: str) -> Store:
        return MemoryStore(url)

    def get(self, region: str = "", **ask: Any) -> Any:
        self._tally.call("gcp look-up")
        if region:
            return compute.Region(zones=[f"{region}-a", f"{region}-b"])
        return compute.MachineType(guest_cpus=4, memory_mb=16384)

    def insert_unary(self, ask: dict[str, Any], **options: Any) -> compute.Operation:
        self._tally.call("gcp launch")
        instance = ask["instance_resource"]
        instance.status, instance.creation_timestamp = "RUNNING", datetime.now(UTC).isoformat()
        del instance.metadata
        self._nodes[instance.labels["skynomad-token"]] = ask["zone"], instance
        return compute.Operation(status="DONE")

    def delete_unary(self, instance: str, **ask: Any) -> compute.Operation:
        self._tally.call("gcp terminate")
        self._nodes.pop(instance.split("-")[1], None)
        return compute.Operation(status="DONE")

    def aggregated_list(self, ask: Any, **options: Any) -> Any:
        nodes, token = self._nodes.copy(), ask.filter.partition('"')[2].rstrip('"')
        found = [node for name, node in nodes.items() if token in ("", name)]
        pages = []
        for start in range(0, len(found) or 1, 500):
            self._tally.call("gcp terminate" if token else "gcp list")
            scopes: dict[str, Any] = {}
            for zone, instance in found[start : start + 500]:
                empty = SimpleNamespace(instances=[], warning=SimpleNamespace(code=""))
                scopes.setdefault(zone, empty).instances.append(instance)
            pages.append(SimpleNamespace(items=scopes, unreachables=[]))
        return SimpleNamespace(pages=pages)


class Accounts:
    def __init__(self) -> None:
        tally = self.tally = Tally()
        buckets = self.buckets = {
            name: Bucket(f"{scheme}://{name}", tally)
            for scheme, place in [("s3", AWS), ("gs", GCP)]
            for name in place.regions
        }
        regions = {name: Ec2(name, tally) for name in AWS.regions}
        boto3 = SimpleNamespace(get=lambda _, name, tries: regions[name], account_id=lambda _: "1")
        engine = ComputeEngine(tally)

        class OnAws(AwsCloud):
            def store(self, region: Region) -> Store:
                return buckets[region.name]

        class OnGcp(GcpCloud):
            def store(self, region: Region) -> Store:
                return buckets[region.name]

        self._makers: list[Callable[[], Cloud]] = [
            lambda: OnAws(AWS, Account(AWS.conn_id, lambda: cast(Any, boto3))),
            lambda: OnGcp(GCP, lambda: cast(Any, engine)),
        ]

    def connect(self, job: int) -> Cloud:
        """A new object for each job, as each trigger makes its own. Half are on each cloud."""
        return self._makers[job % 2]()

    @property
    def running(self) -> int:
        return sum(len(bucket.started_at) for bucket in self.buckets.values())
