"""This module holds the Google Cloud clients for one identity and project, which all jobs share.

A job calls Compute Engine in plain JSON. Its SDK takes a second to import and adds 160,000 objects,
which every full garbage collection then walks while the triggerer's event loop stands still.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from google.api_core.client_options import ClientOptions
from google.api_core.exceptions import Forbidden, RetryError
from google.auth.credentials import Credentials
from google.cloud.storage import Client
from google.cloud.storage.retry import DEFAULT_RETRY

from airflow_skynomad.checkpoints.gcs import GcsStore, pooled_session
from airflow_skynomad.clouds.calls import CONNECTIONS
from airflow_skynomad.clouds.gcp import api_errors
from airflow_skynomad.placements.gcp import Gcp

if TYPE_CHECKING:
    from airflow_skynomad.clouds.gcp.sdk_clients import SdkClients

CALL_SECONDS = 30.0
_RETRY = DEFAULT_RETRY.with_delay(initial=0.5, maximum=2.0).with_timeout(5.0)
READ: dict[str, Any] = {"timeout": CALL_SECONDS, "retry": _RETRY}
"""These are the SDK options for a call that is safe to repeat. Its retries are brief."""


def identity(placement: Gcp) -> Hashable:
    """Return a cache key that is equal for placements with the same credentials and project."""
    return placement.conn_id, placement.project, placement.impersonation_chain


class Clients:
    """`Clients` calls Google Cloud's APIs with one set of credentials, in one project."""

    def __init__(
        self, credentials: Credentials, project: str, endpoints: Mapping[str, str]
    ) -> None:
        self.credentials = credentials
        self.project = project
        self._endpoints = endpoints
        self._charged_here: set[str] = set()
        """Calls to these services are charged to this project, since the caller's disables them."""
        self._session = pooled_session(credentials, CONNECTIONS)
        self.storage = Client(
            project,
            credentials,
            _http=self._session,
            client_options=ClientOptions(api_endpoint=endpoints.get("storage")),
        )
        host = endpoints.get("compute") or f"compute.{self.storage.universe_domain}"
        self._compute_root = (host if "://" in host else f"https://{host}").rstrip("/")

    @cached_property
    def sdk(self) -> SdkClients:
        from airflow_skynomad.clouds.gcp.sdk_clients import SdkClients

        return SdkClients(self.credentials, self._compute_root)

    def store(self, url: str) -> GcsStore:
        return GcsStore(self.storage, url, self.credentials)

    def ask(
        self,
        service: str,
        path: str,
        *,
        query: Mapping[str, str] | None = None,
        body: Any = None,
        method: str | None = None,
    ) -> Any:
        """Call a Google API over REST and return its JSON. The call may be retried.

        An API must be enabled in the project that the call is charged to. By default that is the
        caller's, which on Composer is a different one. If it is disabled there, we charge this one.
        """
        root = self._endpoints.get(service) or f"https://{service}.googleapis.com"
        method = method or ("GET" if body is None else "POST")
        send = partial(
            self._send_with_retries, method, f"{root.rstrip('/')}/v1/{path}", query, body
        )
        here = {"x-goog-user-project": self.project}
        if service in self._charged_here:
            return send(here)
        try:
            return send()
        except api_errors.ApiDisabled as disabled:
            try:
                answer = send(here)
            except Forbidden as error:
                if "USER_PROJECT_DENIED" in api_errors.reasons(error):
                    raise disabled from None
                raise
        self._charged_here.add(service)
        return answer

    def compute(
        self, method: str, path: str, *, query: Mapping[str, str] | None = None, body: Any = None
    ) -> Any:
        """Call Compute Engine at a path within the project, or at one that names another.

        A POST gets one try, as a refusal of a second would hide that the first may have launched.
        """
        send = self._send if method == "POST" else self._send_with_retries
        if not path.startswith("projects/"):
            path = f"projects/{self.project}/{path}".rstrip("/")
        return send(method, f"{self._compute_root}/compute/v1/{path}", query, body)

    def _send_with_retries(self, *request: Any) -> Any:
        try:
            return _RETRY(self._send)(*request)
        except RetryError as error:  # Callers sort errors by their type.
            raise error.cause from None

    def _send(
        self,
        method: str,
        url: str,
        query: Mapping[str, str] | None,
        body: Any,
        headers: Mapping[str, str] | None = None,
    ) -> Any:
        response = self._session.request(
            method, url, params=query, json=body, headers=dict(headers or {}), timeout=CALL_SECONDS
        )
        if not response.ok:
            raise api_errors.from_response(response)
        return response.json()
