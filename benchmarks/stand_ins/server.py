"""This server routes each request to its emulator, counts it, and delays it like a network."""

from __future__ import annotations

import contextlib
import re
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import parse_qsl, unquote

from airflow_skynomad.placements.aws import Aws
from airflow_skynomad.placements.gcp import Gcp
from benchmarks.stand_ins import aws, gcp
from benchmarks.stand_ins.buckets import Buckets
from benchmarks.stand_ins.machines import Machine
from benchmarks.stand_ins.wire import Reply, Request, Unsupported, as_json

API_SECONDS = 0.1
BUCKET_SECONDS = 0.02
PLACEMENTS = (
    Aws("g6.xlarge", ["us-west-2", "us-east-2"], machine_image="ami-1", on_demand_price=4.0),
    Gcp("g2-standard-4", ["us-central1", "us-east1"], spot_price=1.0, on_demand_price=4.0),
)

_AWS_SCOPE = re.compile(r"/([\w-]+)/(\w+)/aws4_request")


class StandIns(ThreadingHTTPServer):
    """This server emulates both clouds within a `with` block. Hold `lock` to read its state."""

    request_queue_size = 1024

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.lock = threading.Lock()
        self.buckets = Buckets()
        self.machines: dict[str, Machine] = {}
        self.calls: Counter[str] = Counter()
        self.unanswered: list[str] = []

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def connections(self) -> dict[str, dict[str, Any]]:
        """Return the fields of each Airflow connection that `PLACEMENTS` uses."""
        keys = {"login": "benchmark", "password": "not-a-secret"}
        endpoints = dict.fromkeys(["compute", "storage", "iam"], self.url)
        google = {"is_anonymous": True, "project": gcp.PROJECT, "endpoints": endpoints}
        return {
            "aws_default": {"conn_type": "aws", "extra": {"endpoint_url": self.url}, **keys},
            "google_cloud_default": {"conn_type": "google_cloud_platform", "extra": google},
        }

    def answer(self, request: Request) -> Reply:
        try:
            kind, call = self._route(request)
            time.sleep(BUCKET_SECONDS if kind.startswith("bucket") else API_SECONDS)
            with self.lock:
                self.calls[kind] += 1
                return call()
        except Exception as error:  # Record it, since the product's retries may hide the failure.
            self.unanswered.append(f"{request.method} {request.path}: {error!r}")
            return Reply(status=400)

    def _route(self, request: Request) -> tuple[str, Callable[[], Reply]]:
        in_bucket = "bucket read" if request.method in ("GET", "HEAD") else "bucket write"
        if scope := _AWS_SCOPE.search(request.headers.get("Authorization", "")):
            region, service = scope.groups()
            if service == "s3":
                return in_bucket, partial(aws.s3, self.buckets, request)
            form = dict(parse_qsl(request.body.decode(), keep_blank_values=True))
            if form.get("Action") == "GetCallerIdentity":
                return "aws other", aws.sts
            if service == "ec2":
                kind = "aws list" if form["Action"] == "DescribeInstances" else "aws other"
                return kind, partial(aws.ec2, self.machines, region, form)
        elif request.path.startswith("/compute/"):
            kind = "gcp list" if "/aggregated/" in request.path else "gcp other"
            return kind, partial(gcp.compute, self.machines, request)
        elif "/serviceAccounts/" in request.path:
            return "gcp other", lambda: as_json({})
        elif "/storage/v1" in request.path:
            return in_bucket, partial(gcp.storage, self.buckets, request)
        raise Unsupported


class _Handler(BaseHTTPRequestHandler):
    server: StandIns
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with contextlib.suppress(ConnectionError):  # The triggerer is killed in mid-call.
            super().handle()

    def _serve(self) -> None:
        path, _, query = self.path.partition("?")
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        asked = dict(parse_qsl(query, keep_blank_values=True))
        reply = self.server.answer(Request(self.command, unquote(path), asked, self.headers, body))
        self.send_response_only(reply.status)
        for name, value in {**reply.headers, "Content-Length": str(len(reply.body))}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = do_CONNECT = _serve
