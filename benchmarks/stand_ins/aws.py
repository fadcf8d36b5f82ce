"""This module emulates the parts of EC2, STS and S3 that a running job calls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote
from xml.etree import ElementTree

from airflow_skynomad.checkpoints.store import Conflict
from benchmarks.stand_ins.buckets import Buckets
from benchmarks.stand_ins.machines import Machine
from benchmarks.stand_ins.wire import Reply, Request, Unsupported, as_xml

ACCOUNT = "123456789012"


def sts() -> Reply:
    identity = {"Account": ACCOUNT, "Arn": f"arn:aws:iam::{ACCOUNT}:user/benchmark"}
    return as_xml("GetCallerIdentityResponse", {"GetCallerIdentityResult": identity})


def ec2(machines: dict[str, Machine], region: str, form: Mapping[str, str]) -> Reply:
    answer: dict[str, Any]
    match action := form["Action"]:
        case "RunInstances":
            name = f"i-{form['ClientToken']}"
            machine = machines.setdefault(name, Machine(name, region, _tags(form)))
            answer = {"instancesSet": {"item": _described(machine)}}
        case "TerminateInstances":
            for key, name in form.items():
                if key.startswith("InstanceId."):
                    machines[name].end()
            answer = {}
        case "DescribeInstances":
            tag, value = form["Filter.1.Name"].removeprefix("tag:"), form["Filter.1.Value.1"]
            found = [  # Include ended machines, which EC2 lists for another hour.
                {"instancesSet": {"item": _described(each)}}
                for each in machines.values()
                if each.place == region and (tag == "tag-key" or each.tags.get(tag) == value)
            ]
            answer = {"reservationSet": {"item": found}}
        case _:
            answer = _facts(action, [f"{region}a", f"{region}b"])
    return as_xml(f"{action}Response", answer)


def _tags(form: Mapping[str, str]) -> dict[str, str]:
    keys = [key for key in form if key.startswith("TagSpecification.1.") and key.endswith(".Key")]
    return {form[key]: form[f"{key.removesuffix('Key')}Value"] for key in keys}


def _described(machine: Machine) -> dict[str, Any]:
    return {
        "instanceId": machine.name,
        "instanceState": {"name": "terminated" if machine.ended_at else "running"},
        "launchTime": machine.launched,
        "tagSet": {"item": [{"key": key, "value": value} for key, value in machine.tags.items()]},
    }


def _facts(action: str, zones: list[str]) -> dict[str, Any]:
    match action:
        case "DescribeInstanceTypeOfferings":
            return {"instanceTypeOfferingSet": {"item": [{"location": zone} for zone in zones]}}
        case "DescribeSubnets":
            subnet = {"subnetId": "subnet-1", "vpcId": "vpc-1", "mapPublicIpOnLaunch": "true"}
            return {"subnetSet": {"item": [subnet | {"availabilityZone": zone} for zone in zones]}}
        case "DescribeSpotPriceHistory":
            price = {"spotPrice": "1.0", "timestamp": "2026-01-01T00:00:00Z"}
            prices = [price | {"availabilityZone": zone} for zone in zones]
            return {"spotPriceHistorySet": {"item": prices}}
        case "DescribeInstanceTypes":
            processor = {"supportedArchitectures": {"item": "x86_64"}}
            hardware = {"processorInfo": processor, "vCpuInfo": {"defaultVCpus": 4}}
            return {"instanceTypeSet": {"item": hardware}}
        case "GetConsoleOutput":
            return {"output": ""}
        case "DescribeImages":
            disks = {"rootDeviceName": "/dev/sda", "blockDeviceMapping": ""}
            return {"imagesSet": {"item": {"imageId": "ami-1", "architecture": "x86_64", **disks}}}
    raise Unsupported(action)


def s3(buckets: Buckets, request: Request) -> Reply:
    bucket, _, key = request.path[1:].partition("/")
    if not key:
        return _whole_bucket(buckets, bucket, request)
    match request.method:
        case "GET" | "HEAD":
            found = buckets.read(bucket, key)
            return Reply(found.data, headers={"ETag": found.version}) if found else _NO_SUCH_KEY
        case "PUT" if source := request.headers["x-amz-copy-source"]:
            if not (found := buckets.read(*unquote(source).lstrip("/").split("/", 1))):
                return _NO_SUCH_KEY
            return as_xml("CopyObjectResult", {"ETag": buckets.write(bucket, key, found.data)})
        case "PUT":
            condition = "0" if request.headers["If-None-Match"] else request.headers["If-Match"]
            try:
                return Reply(headers={"ETag": buckets.write(bucket, key, request.body, condition)})
            except Conflict:
                return as_xml("Error", {"Code": "PreconditionFailed"}, 412)
    raise Unsupported


def _whole_bucket(buckets: Buckets, bucket: str, request: Request) -> Reply:
    query = request.query
    if request.method == "HEAD":
        return Reply()
    if "lifecycle" in query:
        return as_xml("LifecycleConfiguration", {})
    if "delete" in query:
        keys = ElementTree.fromstring(request.body).iterfind(".//{*}Key")
        buckets.stores[bucket].delete(key.text or "" for key in keys)
        return as_xml("DeleteResult", {})
    if "list-type" in query:
        sizes, folders = buckets.listing(bucket, query.get("prefix", ""), "delimiter" in query)
        contents = [{"Key": key, "Size": size} for key, size in sizes.items()]
        prefixes = [{"Prefix": folder} for folder in folders]
        return as_xml("ListBucketResult", {"Contents": contents, "CommonPrefixes": prefixes})
    raise Unsupported


_NO_SUCH_KEY = as_xml("Error", {"Code": "NoSuchKey"}, 404)
