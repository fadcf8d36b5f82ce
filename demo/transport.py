"""This module sends HTTP requests to an Airflow whose database may be SQLite."""

from __future__ import annotations

import threading

import httpx

WRITE_TRIES = 5


class OneWriteAtATime(httpx.HTTPTransport):
    """This transport sends one write at a time, and retries it after a server error.

    SQLite allows one writer, and the API server answers 500 to a request that waits 5 s for it.
    """

    def __init__(self) -> None:
        # The server may close an idle connection just as it is reused.
        super().__init__(limits=httpx.Limits(max_keepalive_connections=0), trust_env=False)
        self._writing = threading.Lock()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        if request.method == "GET":
            return super().handle_request(request)
        with self._writing:
            for _ in range(WRITE_TRIES - 1):
                response = super().handle_request(request)
                if not response.is_server_error:
                    return response
                response.close()
            return super().handle_request(request)
