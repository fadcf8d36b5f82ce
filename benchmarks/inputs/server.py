"""This loopback server answers bucket requests with a chosen latency and bandwidth.

It takes little processor time, so that on a small machine the client is what is measured.
"""

from __future__ import annotations

import asyncio
import contextlib
import os
from collections.abc import Iterator
from multiprocessing import get_context
from multiprocessing.connection import Connection
from urllib.parse import parse_qsl, unquote

from benchmarks.inputs.buckets import Buckets, Request
from benchmarks.inputs.case import Case


@contextlib.contextmanager
def serving(case: Case) -> Iterator[str]:
    """Start the server in another process with the case's files in it, and yield its URL."""
    context = get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(case, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        yield f"http://127.0.0.1:{ours.recv()}"
    finally:
        process.kill()
        process.join()


def client_variables(url: str) -> dict[str, str]:
    """Return an environment in which both clouds' SDKs call the server, and find no account."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("AWS_", "GOOGLE_"))}
    return inherited | {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": "benchmark",
        "AWS_SECRET_ACCESS_KEY": "not-a-secret",
        "AWS_DEFAULT_REGION": "us-west-2",
        "AWS_EC2_METADATA_DISABLED": "true",
        "STORAGE_EMULATOR_HOST": url,
        "NO_GCE_CHECK": "true",
        "no_proxy": "127.0.0.1",
    }


def _serve(case: Case, pipe: Connection) -> None:
    async def serve() -> None:
        network, loop = _Network(case), asyncio.get_running_loop()
        server = await loop.create_server(lambda: _Http(network), "127.0.0.1", 0, backlog=2048)
        pipe.send(server.sockets[0].getsockname()[1])
        await server.serve_forever()

    asyncio.run(serve())


class _Network:
    """This models one network link in each direction, which all connections share."""

    def __init__(self, case: Case) -> None:
        self.buckets, self._case = Buckets(case), case
        self._free_at = [0.0, 0.0]

    def answer_at(self, now: float, sent_bytes: int, received_bytes: int) -> float:
        for way, size in enumerate((sent_bytes, received_bytes)):
            seconds = size / 1e9 / self._case.gb_per_second
            if size > 2000:  # A small message slips in between the packets of large ones.
                now = self._free_at[way] = max(now, self._free_at[way]) + seconds
        return now + self._case.latency_seconds


class _Http(asyncio.Protocol):
    def __init__(self, network: _Network) -> None:
        self._network, self._data = network, bytearray()
        self._head: tuple[str, str, dict[str, str]] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self._data += data
        if self._head is None:
            if (end := self._data.find(b"\r\n\r\n")) < 0:
                return
            first, *lines = self._data[:end].decode().split("\r\n")
            del self._data[: end + 4]
            pairs = (line.partition(":") for line in lines)
            headers = {name.lower(): value.strip() for name, _, value in pairs}
            self._head = first.split()[0], first.split()[1], headers
            if "expect" in headers:
                self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        method, target, headers = self._head
        if len(self._data) >= int(headers.get("content-length", 0)):
            body, self._data, self._head = bytes(self._data), bytearray(), None
            path, _, query = target.partition("?")
            is_signed_url = "-Signature=" in query
            asked = {} if is_signed_url else dict(parse_qsl(query, keep_blank_values=True))
            self._answer(Request(method, unquote(path), asked, headers, body))

    def _answer(self, request: Request) -> None:
        reply, loop = self._network.buckets.answer(request), asyncio.get_running_loop()
        headers = {"Content-Length": str(len(reply.body)), **reply.headers}
        head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        body = b"" if request.method == "HEAD" else reply.body
        at = self._network.answer_at(loop.time(), len(request.body), len(body))
        message = f"HTTP/1.1 {reply.status} -\r\n{head}\r\n".encode() + body
        loop.call_at(at, self._transport.write, message)
