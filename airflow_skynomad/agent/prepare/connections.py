"""This module makes HTTP GET requests over reused connections, with the standard library alone.

`urllib` opens a connection for each request. For a small object, the TLS handshake then takes
several times as long as the download.
"""

from __future__ import annotations

import base64
import contextlib
import functools
import http.client
import queue
import ssl
import threading
import urllib.error
import urllib.request
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote, urlsplit

CONNECT_SECONDS = 10.0
READ_SECONDS = 60.0


class Connections:
    """This thread-safe pool of HTTP connections honours the proxy variables, as `urllib` does."""

    def __init__(self) -> None:
        self._idle: dict[tuple[str, str], queue.SimpleQueue[http.client.HTTPConnection]] = {}
        self._proxy_for = functools.cache(_proxy_for)

    @contextlib.contextmanager
    def get(self, url: str, headers: Mapping[str, str]) -> Iterator[Any]:
        """Send a GET request, follow any redirects, and yield the response, whatever its status."""
        scheme, host, path, query, _ = urlsplit(url)
        proxy = self._proxy_for(scheme, host)
        if scheme == "https" or (scheme == "http" and not proxy):
            idle = self._idle.setdefault((scheme, host), queue.SimpleQueue())
            target = f"{path or '/'}?{query}".removesuffix("?")
            with contextlib.ExitStack() as unless_reusable:
                connection, response = self._send(scheme, host, target, headers)
                unless_reusable.callback(connection.close)
                if response.status // 100 != 3:
                    yield response
                    if response.isclosed() and not (response.will_close or response.length):
                        unless_reusable.pop_all()
                        idle.put(connection)
                    return
        try:
            request = urllib.request.Request(url, headers=dict(headers))
            answer = urllib.request.urlopen(request, timeout=READ_SECONDS)
        except urllib.error.HTTPError as error:
            answer = error
        with contextlib.closing(answer):
            yield answer

    def close(self) -> None:
        for idle in self._idle.values():
            while not idle.empty():
                idle.get().close()

    def _send(
        self, scheme: str, host: str, target: str, headers: Mapping[str, str]
    ) -> tuple[http.client.HTTPConnection, http.client.HTTPResponse]:
        # A server closes a connection that has been idle, which shows only when it is used.
        with contextlib.suppress(queue.Empty, ConnectionError, ssl.SSLError):
            return _request(self._idle[scheme, host].get_nowait(), target, headers)
        return _request(_connect(scheme, host, self._proxy_for(scheme, host)), target, headers)


def _request(
    connection: http.client.HTTPConnection, target: str, headers: Mapping[str, str]
) -> tuple[http.client.HTTPConnection, http.client.HTTPResponse]:
    try:
        connection.request("GET", target, headers=headers)
        connection.sock.settimeout(READ_SECONDS)
        return connection, connection.getresponse()
    except BaseException:
        connection.close()
        raise


def _connect(scheme: str, host: str, proxy: str | None) -> http.client.HTTPConnection:
    if scheme == "http":
        return http.client.HTTPConnection(host, timeout=CONNECT_SECONDS)
    if not proxy:
        return http.client.HTTPSConnection(host, timeout=CONNECT_SECONDS, context=_tls())
    login, _, address = urlsplit(proxy if "://" in proxy else f"//{proxy}").netloc.rpartition("@")
    connection = http.client.HTTPSConnection(address, timeout=CONNECT_SECONDS, context=_tls())
    token = base64.b64encode(unquote(login).encode()).decode()
    connection.set_tunnel(host, headers={"Proxy-Authorization": f"Basic {token}"} if login else {})
    return connection


def _proxy_for(scheme: str, host: str) -> str | None:
    proxy = urllib.request.getproxies().get(scheme)
    return proxy if proxy and not urllib.request.proxy_bypass(host) else None


def _tls() -> ssl.SSLContext:
    """Return a shared TLS context, since loading the certificates takes tens of milliseconds."""
    with _tls_lock:
        return _new_tls()


_tls_lock = threading.Lock()
_new_tls = functools.cache(ssl.create_default_context)
