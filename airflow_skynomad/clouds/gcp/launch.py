"""This module builds Compute Engine's insert call. The same request always gives the same call."""

from __future__ import annotations

import shlex
import uuid
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode

from airflow_skynomad.agent.protocol import Boot, Stage, Status
from airflow_skynomad.checkpoints.records import as_text
from airflow_skynomad.clouds.boot import UNREPORTED_FLAG, Platform, boot_script, network_variables
from airflow_skynomad.clouds.disks import DiskPlan
from airflow_skynomad.clouds.extras import Extra, merged
from airflow_skynomad.clouds.gcp import discovery, gangs, images, reservations
from airflow_skynomad.clouds.gcp.clients import Clients
from airflow_skynomad.clouds.gcp.discovery import Offering
from airflow_skynomad.clouds.gcp.disks import HYPERDISK, disk_type, plan_disk
from airflow_skynomad.clouds.gcp.machines import EXPIRES, JOB, NODES, TOKEN, node_name
from airflow_skynomad.clouds.gcp.operation import Operation, read_operation
from airflow_skynomad.clouds.interface import FLEX_START_SECONDS, QUEUE_SECONDS, Request
from airflow_skynomad.placements.gcp import Gcp
from airflow_skynomad.policy.model import Mode

METADATA = "http://metadata.google.internal/computeMetadata/v1/instance"
COMPUTE = "https://compute.googleapis.com/compute/v1"
UPLOAD = "https://storage.googleapis.com/upload/storage/v1"
RUN_SECONDS = (30, 120 * 86400)
"""`maxRunDuration` must be within this range."""
LEAST_FLEX_START_SECONDS = 600
NOTICE_SECONDS = 120
LONG_NOTICE = Extra(f"a preemption notice of {NOTICE_SECONDS} s", r"notice")
STANDARD_QUOTA = Extra("the standard quota", "")
"""This option moves an on-demand GPU machine to the standard quota, by stopping it at its limit.

A machine that is deleted at its limit and may use no reservation counts against the preemptible
quota, if the project has one.
"""

# The token stays inside this process, and off every command line.
_SIGN_IN = f"""import json, sys
from urllib.request import Request, urlopen
def ask(path):
    request = Request("{METADATA}/" + path, headers={{"Metadata-Flavor": "Google"}})
    return urlopen(request, timeout=10).read().decode()
token = json.loads(ask("service-accounts/default/token"))["access_token"]
headers = {{"Authorization": "Bearer " + token}}
"""
_DELETE_SELF = f"""{_SIGN_IN}
url = "{COMPUTE}/" + ask("zone") + "/instances/" + ask("name")
urlopen(Request(url, headers=headers, method="DELETE"), timeout=30)
"""
# A 412 says that the agent has reported already.
_POST_UNLESS_PREEMPTED = f"""{_SIGN_IN}
url, status = sys.argv[1], json.loads(sys.argv[2])
status["detail"] += open("failure", errors="replace").read().strip()
if ask("preempted") != "TRUE":
    headers["Content-Type"] = "application/json"
    try:
        urlopen(Request(url, json.dumps(status).encode(), headers), timeout=30)
    except OSError as error:
        sys.exit(getattr(error, "code", 0) != 412)
"""
_BOOT_FAILED = Status(Stage.BROKEN, 0.0, detail="it could not start the agent: ")
_FETCH = """from google.cloud.storage import Client
bucket = Client(project=None).bucket(bucket)
bucket.blob(key).download_to_filename(path, timeout=20, retry=None)
bucket.blob(proof).upload_from_string('', timeout=20, retry=None)"""


def platform(boot: Boot | None) -> Platform:
    """Return the parts of the boot script that are particular to Compute Engine."""
    return Platform(
        sdk_check="from google.cloud.storage import __version__ as v\n"
        "assert [int(n) for n in v.split('.')[:2]] >= [2, 19]",
        sdk_requirement="google-cloud-storage>=3.2,<4",
        fetch=_FETCH,
        notice_url=f"{METADATA}/preempted",
        # Without a status, a spot machine that has deleted itself would look preempted.
        before_power_off=f'[ "${{{UNREPORTED_FLAG}:-}}" ] || {_python(_DELETE_SELF)}',
        report_failure=_report_failure(boot) if boot else "false",
    )


def _report_failure(boot: Boot) -> str:
    bucket, _, key = f"{boot.store_url}/{boot.mailbox.status(0)}"[len("gs://") :].partition("/")
    # Write only if no status exists (generation 0), so that the agent's own is never replaced.
    query = urlencode({"uploadType": "media", "name": key, "ifGenerationMatch": 0}, quote_via=quote)
    url = f"{UPLOAD}/b/{bucket}/o?{query}"
    return _python(_POST_UNLESS_PREEMPTED, url, as_text(_BOOT_FAILED))


def _python(code: str, *arguments: str) -> str:
    return f"python3 -I -c {shlex.join([code, *arguments])}"


def send(
    clients: Clients,
    placement: Gcp,
    offering: Offering,
    request: Request,
    extras: Collection[Extra],
    key: str,
) -> Operation:
    """Send the insert call for a launch, and return its operation.

    `key` makes the call idempotent. It is the request's token, or a variant of it for a retry.
    """
    release = request.job.image_release
    image = images.image(clients, placement, request.zone.region.name, offering, release)
    fields = _fields(placement, offering, request, clients, image)
    if request.capacity:
        fields = _on_capacity(fields, clients, placement, offering, request)
    elif request.mode is Mode.ON_DEMAND:  # By default it takes any open reservation that fits.
        fields["reservationAffinity"] = {"consumeReservationType": "NO_RESERVATION"}
    fields = merged(_with_extras(fields, request, extras), placement.launch_options or {})
    if STANDARD_QUOTA in extras:
        _stop_at_time_limit(fields, offering)
    fields["disks"] = [disk | {"autoDelete": True} for disk in fields["disks"]]
    names = [node_name(request.token, node) for node in range(request.num_nodes)]
    path = f"zones/{request.zone.name}/instances"
    if request.num_nodes == 1:
        body = {"name": names[0], **fields}
    else:
        path += "/bulkInsert"
        body = {
            "count": str(len(names)),
            "minCount": str(len(names)),
            "instanceProperties": fields,
            "perInstanceProperties": {name: {} for name in names},
        }
    request_id = uuid.UUID(request.token)
    query = {"requestId": str(request_id if key == request.token else uuid.uuid5(request_id, key))}
    return read_operation(clients.compute("POST", path, query=query, body=body))


def _on_capacity(
    fields: dict[str, Any], clients: Clients, placement: Gcp, offering: Offering, request: Request
) -> dict[str, Any]:
    assert request.capacity
    scheduling = fields["scheduling"]
    # Machines in blocks and flex-start machines cannot be migrated live.
    if request.capacity.kind != "reservation":
        scheduling["onHostMaintenance"] = "TERMINATE"
    if request.capacity.queues:
        seconds = min(max(request.longest_seconds, LEAST_FLEX_START_SECONDS), FLEX_START_SECONDS)
        scheduling["provisioningModel"] = "FLEX_START"
        scheduling["maxRunDuration"] = {"seconds": str(int(seconds))}
        return fields | {
            "reservationAffinity": {"consumeReservationType": "NO_RESERVATION"},
            "params": {"requestValidForDuration": {"seconds": str(int(QUEUE_SECONDS))}},
        }
    # A block's machines end with the block, and accept no other time limit.
    if request.capacity.kind == "block":
        scheduling["provisioningModel"] = "RESERVATION_BOUND"
        del scheduling["maxRunDuration"]
    matching, local_ssds = reservations.consuming(clients, placement, request)
    scratch = {
        "type": "SCRATCH",
        "initializeParams": {"diskType": _zonal(request, "diskTypes", "local-ssd")},
    }
    # Bundled SSDs are attached automatically.
    for each in () if offering.local_ssds else local_ssds:
        fields["disks"].append(scratch | {"interface": each.get("interface", "SCSI")})
    return fields | matching


def _zonal(request: Request, kind: str, name: str) -> str:
    """Return a zonal resource's bare name for a bulk request, or its path for a single one."""
    return name if request.num_nodes > 1 else f"zones/{request.zone.name}/{kind}/{name}"


def _with_extras(
    fields: dict[str, Any], request: Request, extras: Collection[Extra]
) -> dict[str, Any]:
    if LONG_NOTICE in extras:
        fields["scheduling"]["preemptionNoticeDuration"] = {"seconds": str(NOTICE_SECONDS)}
    if gangs.GVNIC in extras:
        fields["networkInterfaces"][0]["nicType"] = "GVNIC"
    if gangs.COMPACT in extras:
        fields["resourcePolicies"] = [gangs.policy_name(request.zone)]
    return fields


def _stop_at_time_limit(fields: dict[str, Any], offering: Offering) -> None:
    fields["scheduling"]["instanceTerminationAction"] = "STOP"
    if offering.local_ssds or any(disk.get("type") == "SCRATCH" for disk in fields["disks"]):
        fields["scheduling"]["onInstanceStopAction"] = {"discardLocalSsd": True}


def _startup_script(placement: Gcp, offering: Offering, request: Request, disk: DiskPlan) -> str:
    boot = request.boot and replace(
        request.boot, gpus=offering.nvidia_gpus, variables=network_variables(placement)
    )
    has_image = request.job.has_image
    return boot_script(boot, platform(boot), has_local_disks=disk.is_local, has_image=has_image)


def _fields(
    placement: Gcp, offering: Offering, request: Request, clients: Clients, image: str
) -> dict[str, Any]:
    """Return the instance properties for a launch. The API takes 64-bit numbers as strings."""
    region, is_spot = request.zone.region.name, request.mode is Mode.SPOT
    zonal = partial(_zonal, request)
    labels = {JOB: request.job.key, TOKEN: request.token, NODES: str(request.num_nodes)}
    labels.update(placement.labels or {})
    plan = plan_disk(placement, request.job, offering)
    plan.check_fits(request.job)
    script = _startup_script(placement, offering, request, plan)
    if request.boot:
        labels[EXPIRES] = str(int(request.boot.expires_at + request.longest_seconds))
    made_of = {
        "sourceImage": image,
        "diskSizeGb": str(plan.size_gb),
        "diskType": zonal("diskTypes", disk_type(placement)),
        "labels": labels,
    }
    # By default, Hyperdisk provisions and bills more throughput.
    if disk_type(placement) == HYPERDISK:
        made_of["provisionedThroughput"] = str(plan.mib_per_second)
        made_of["provisionedIops"] = str(plan.iops)
    disk = {"boot": True, "initializeParams": made_of}
    if key := placement.in_region("kms_key", region):
        disk["diskEncryptionKey"] = {"kmsKeyName": key}
    seconds = min(max(int(request.longest_seconds), RUN_SECONDS[0]), RUN_SECONDS[1])
    fields = {
        "machineType": zonal("machineTypes", placement.machine_type),
        "labels": labels,
        "tags": {"items": list(placement.network_tags)} if placement.network_tags else {},
        "metadata": {"items": [{"key": "startup-script", "value": script}]},
        "disks": [disk],
        "networkInterfaces": [_interface(placement, region, clients.project)],
        "serviceAccounts": [
            {
                "email": placement.service_account or "default",
                "scopes": ["https://www.googleapis.com/auth/cloud-platform"],
            }
        ],
        "scheduling": {
            "provisioningModel": "SPOT" if is_spot else "STANDARD",
            "instanceTerminationAction": "DELETE",
            "maxRunDuration": {"seconds": str(seconds)},
            "automaticRestart": False,
            "onHostMaintenance": "TERMINATE" if is_spot or offering.gpus else "MIGRATE",
        },
    }
    if placement.shielded_vm:
        switches = ("enableSecureBoot", "enableVtpm", "enableIntegrityMonitoring")
        fields["shieldedInstanceConfig"] = dict.fromkeys(switches, True)
    if placement.accelerators:
        fields["guestAccelerators"] = [
            {"acceleratorType": zonal("acceleratorTypes", name), "acceleratorCount": count}
            for name, count in placement.accelerators.items()
        ]
    return fields


def _interface(placement: Gcp, region: str, project: str) -> dict[str, Any]:
    interface: dict[str, Any] = {}
    if subnet := discovery.subnet(placement, region, project):
        interface["subnetwork"] = subnet
    else:
        interface["network"] = discovery.network(placement, project)
    if placement.external_ip:
        interface["accessConfigs"] = [{"type": "ONE_TO_ONE_NAT"}]
    return interface
