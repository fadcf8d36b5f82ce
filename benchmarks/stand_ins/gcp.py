"""This module emulates the parts of Compute Engine and Cloud Storage that a running job calls."""

from __future__ import annotations

import base64
import hashlib
import json
import re
from collections import defaultdict
from typing import Any
from urllib.parse import unquote

import google_crc32c

from airflow_skynomad.checkpoints.store import Conflict
from benchmarks.stand_ins.buckets import Buckets
from benchmarks.stand_ins.fields import select
from benchmarks.stand_ins.machines import Machine
from benchmarks.stand_ins.wire import Reply, Request, Unsupported, as_json

PROJECT = "benchmark"
PROJECT_NUMBER = "42"

_DONE = as_json({"name": "operation", "status": "DONE"})
_NOT_FOUND = as_json({"error": {"code": 404, "message": "Not found"}}, 404)


def compute(machines: dict[str, Machine], request: Request) -> Reply:
    match request.method, request.path.split("/")[5:]:
        case "GET", ["regions", region]:
            return as_json({"zones": [f"{region}-a", f"{region}-b"]})
        case "GET", ["zones", _, "machineTypes", _]:
            return as_json({"guestCpus": 4, "memoryMb": 16384})
        case "GET", ["global", "images", "family", family]:
            return as_json({"name": family})
        case "GET", ["zones", _, "instances", _, "serialPort"]:
            return as_json({"contents": ""})
        case "GET", ["aggregated", "instances"]:
            listing = _listing(machines, request.query["filter"].partition('"')[2].rstrip('"'))
            return as_json(select(listing, request.query.get("fields", "*")))
        case "GET", ["zones", zone, "instances"]:
            listing = _listing(machines, request.query["filter"].partition('"')[2].rstrip('"'))
            found = {"items": listing["items"][f"zones/{zone}"]["instances"]}
            return as_json(select(found, request.query.get("fields", "*")))
        case "POST", ["zones", zone, "instances"]:
            given = json.loads(request.body)
            machines.setdefault(given["name"], Machine(given["name"], zone, given["labels"], given))
            return _DONE
        case "DELETE", ["zones", _, "instances", name]:
            machines[name].end()
            return _DONE
    raise Unsupported


def _listing(machines: dict[str, Machine], token: str) -> dict[str, Any]:
    scopes: dict[str, Any] = defaultdict(lambda: {"instances": []})
    for each in machines.values():
        if each.resource and not each.ended_at and token in ("", each.tags["skynomad-token"]):
            state = {"status": "RUNNING", "creationTimestamp": each.launched}
            scopes[f"zones/{each.place}"]["instances"].append(each.resource | state)
    return {"items": scopes}


def storage(buckets: Buckets, request: Request) -> Reply:
    query = request.query
    match request.method, request.path.partition("/storage/v1/")[2].split("/", 3):
        case "GET", ["projects", _, "serviceAccount"]:
            return as_json({"email_address": f"service-{PROJECT_NUMBER}@storage.invalid"})
        case "GET", ["b", bucket]:
            region = bucket.removeprefix(f"skynomad-{PROJECT_NUMBER}-")
            return as_json({"name": bucket, "projectNumber": PROJECT_NUMBER, "location": region})
        case "GET", ["b", bucket, "o"]:
            sizes, folders = buckets.listing(bucket, query.get("prefix", ""), "delimiter" in query)
            items = [{"name": key, "size": size} for key, size in sizes.items()]
            return as_json({"items": items, "prefixes": folders})
        case "GET", ["b", bucket, "o", key]:
            if not (found := buckets.read(bucket, key)):
                return _NOT_FOUND
            about = _about(key, found.data, found.version)
            hashes = f"crc32c={about['crc32c']},md5={about['md5Hash']}"
            headers = {"x-goog-generation": found.version, "x-goog-hash": hashes}
            return Reply(found.data, 200, headers) if "alt" in query else as_json(about)
        case "POST", ["b", bucket, "o"] if query["uploadType"] == "multipart":
            return _upload(buckets, bucket, request)
        case "POST", ["b", bucket, "o", path] if "/rewriteTo/b/" in path:
            source, _, target = path.partition("/rewriteTo/b/")
            if not (found := buckets.read(bucket, source)):
                return _NOT_FOUND
            bucket, _, key = target.split("/", 2)
            about = _about(key, found.data, buckets.write(bucket, key, found.data))
            size = dict.fromkeys(["totalBytesRewritten", "objectSize"], about["size"])
            return as_json({"done": True, "resource": about, **size})
        case "DELETE", ["b", bucket, "o", key]:
            buckets.stores[bucket].delete([key])
            return Reply(status=204)
        case "POST", _ if request.path == "/batch/storage/v1":
            return _delete_batch(buckets, request)
    raise Unsupported


def _upload(buckets: Buckets, bucket: str, request: Request) -> Reply:
    boundary = f"\r\n--{request.headers.get_boundary()}".encode()
    about, data = (part.partition(b"\r\n\r\n")[2] for part in request.body.split(boundary)[:2])
    key = json.loads(about)["name"]
    try:
        version = buckets.write(bucket, key, data, request.query.get("ifGenerationMatch"))
    except Conflict:
        return as_json({"error": {"code": 412, "message": "Precondition failed"}}, 412)
    return as_json(_about(key, data, version))


def _delete_batch(buckets: Buckets, request: Request) -> Reply:
    named = re.findall(r"DELETE \S+/b/([^/]+)/o/([^?\s]+)", request.body.decode())
    for bucket, key in named:
        buckets.stores[bucket].delete([unquote(key)])
    part = b"--part\nContent-Type: application/http\n\nHTTP/1.1 204 No Content\n\n\n"
    headers = {"Content-Type": "multipart/mixed; boundary=part"}
    return Reply(part * len(named) + b"--part--", 200, headers)


def _about(key: str, data: bytes, version: str) -> dict[str, str]:
    crc32c: int = google_crc32c.value(data)
    return {
        "name": key,
        "size": str(len(data)),
        "generation": version,
        "crc32c": base64.b64encode(crc32c.to_bytes(4)).decode(),
        "md5Hash": base64.b64encode(hashlib.md5(data).digest()).decode(),
    }
