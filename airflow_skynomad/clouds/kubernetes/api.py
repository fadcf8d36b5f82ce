"""Calls a cluster's API server in plain JSON. Every call blocks.

The SDK's models differ between the versions that Airflow's releases pin, and turning a long listing
into them would hold up a triggerer's event loop. So the SDK only connects and authenticates.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlencode

from kubernetes.client import Configuration
from kubernetes.client.rest import RESTClientObject
from urllib3 import Retry, Timeout

from airflow_skynomad.clouds.calls import THREADS

Resource = dict[str, Any]
"""A resource is a Kubernetes object, as parsed from its JSON."""

_TIMEOUT = Timeout(connect=3, read=10)
"""A request times out this soon, so that a hung cluster cannot delay the safety net's launch."""
_RETRY = Retry(1, redirect=False, respect_retry_after_header=False)


class ApiError(Exception):
    """The API server answered with an error."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Api:
    """An `Api` is a client for one cluster, which several threads may use at once."""

    def __init__(self, configuration: Configuration) -> None:
        configuration.connection_pool_maxsize = THREADS
        self._configuration = configuration
        self._pool = RESTClientObject(configuration).pool_manager
        self.host: str = configuration.host.rstrip("/")

    def call(
        self,
        method: str,
        path: str,
        body: Resource | None = None,
        query: Mapping[str, str] | None = None,
    ) -> Resource:
        """Send one request and return the answer, or raise `ApiError`."""
        headers = {"Accept": "application/json", "Content-Type": "application/json"}
        auth: Any = self._configuration.auth_settings()  # This renews a token that has expired.
        for setting in auth.values():
            if setting["value"]:
                headers[setting["key"]] = setting["value"]
        response = self._pool.request(
            method,
            f"{self.host}{path}?{urlencode(query or {})}",
            body=None if body is None else json.dumps(body),
            headers=headers,
            timeout=_TIMEOUT,
            retries=_RETRY,
        )
        if response.status < 300:
            return dict(json.loads(response.data))
        try:
            message = json.loads(response.data)["message"]
        except (ValueError, KeyError, TypeError):  # A proxy has answered.
            message = f"HTTP {response.status} {response.reason}"
        raise ApiError(response.status, message)

    def items(self, path: str, **query: str) -> list[Resource]:
        """Return the objects of a collection that the selectors in `query` match."""
        return list(self.call("GET", path, query=query)["items"] or ())


def jobs_path(namespace: str) -> str:
    """Return the path of a namespace's Jobs."""
    return f"/apis/batch/v1/namespaces/{namespace}/jobs"


def core_path(namespace: str, kind: str) -> str:
    """Return the path of a namespace's objects of a core kind, such as "pods"."""
    return f"/api/v1/namespaces/{namespace}/{kind}"
