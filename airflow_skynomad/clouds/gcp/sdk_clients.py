"""This module wraps Compute Engine's SDK for the doctor and capacity advice. It imports slowly."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from google.api_core.client_options import ClientOptions
from google.auth.credentials import Credentials
from google.cloud import compute_v1 as compute

from airflow_skynomad.checkpoints.gcs import keep_connections
from airflow_skynomad.clouds.calls import CONNECTIONS

T = TypeVar("T")


class SdkClients:
    """`SdkClients` holds the Compute Engine SDK's clients for one set of credentials."""

    def __init__(self, credentials: Credentials, endpoint: str) -> None:
        self._credentials, self._endpoint = credentials, endpoint
        self.images = self._make(compute.ImagesClient)
        self.projects = self._make(compute.ProjectsClient)
        self.subnetworks = self._make(compute.SubnetworksClient)
        self.firewalls = self._make(compute.FirewallsClient)
        self.routers = self._make(compute.RoutersClient)

    @cached_property
    def advice(self) -> compute.AdviceClient:
        """Return the advice client, which is made on first use because older SDKs lack it."""
        return self._make(compute.AdviceClient)

    def _make(self, kind: Callable[..., T]) -> T:
        options = ClientOptions(api_endpoint=self._endpoint)
        client: Any = kind(credentials=self._credentials, client_options=options)
        keep_connections(client.transport._session, CONNECTIONS)
        made: T = client
        return made
