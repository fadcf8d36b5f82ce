"""Watches for a preemption notice on EC2's or Google's metadata server, or in a file."""

from __future__ import annotations

import contextlib
import http.client
import time
from collections.abc import Callable
from urllib.parse import SplitResult, urlsplit

from airflow_skynomad.checkpoints.open import local_path

FILE_POLL_SECONDS = 0.1
_TOKEN_SECONDS = 3600


def notice_waiter(url: str, heartbeat_seconds: float) -> Callable[[], None]:
    """Return a function that blocks until a preemption is announced at `url`."""
    address, interval = urlsplit(url), min(1.0, heartbeat_seconds)
    is_announced: Callable[[], bool]
    if address.scheme == "file":
        is_announced, interval = local_path(url).exists, FILE_POLL_SECONDS
    elif address.scheme == "http" and address.path.startswith("/latest/"):
        is_announced = _Ec2(address).is_announced
    elif address.scheme == "http" and address.path.startswith("/computeMetadata/"):
        is_announced = _Google(address).is_announced
    else:
        raise ValueError(f"{url} is not where any known cloud announces a preemption")

    def wait() -> None:
        while True:
            with contextlib.suppress(OSError, http.client.HTTPException):  # Then ask again.
                if is_announced():
                    return
            time.sleep(interval)

    return wait


class _Ec2:
    def __init__(self, address: SplitResult) -> None:
        self._address = address
        self._token = ""
        self._renew_at = 0.0

    def is_announced(self) -> bool:
        if time.monotonic() >= self._renew_at:
            lifetime = {"X-aws-ec2-metadata-token-ttl-seconds": str(_TOKEN_SECONDS)}
            token_address = self._address._replace(path="/latest/api/token", query="")
            status, token = _ask("PUT", token_address, lifetime)
            if status != 200:
                return False
            self._token, self._renew_at = token, time.monotonic() + _TOKEN_SECONDS / 2
        status, _ = _ask("GET", self._address, {"X-aws-ec2-metadata-token": self._token})
        if status == 401:
            self._renew_at = 0.0
        return status == 200


class _Google:
    def __init__(self, address: SplitResult) -> None:
        self._address = address

    def is_announced(self) -> bool:
        """Return whether a preemption or maintenance is due. Either ends a machine with GPUs."""
        return self._says("preempted", "TRUE") or self._says("maintenance-event", "TERMINATE")

    def _says(self, name: str, start: str) -> bool:
        address = self._address._replace(path=f"{self._address.path.rpartition('/')[0]}/{name}")
        status, text = _ask("GET", address, {"Metadata-Flavor": "Google"})
        return status == 200 and text.startswith(start)


def _ask(method: str, address: SplitResult, headers: dict[str, str]) -> tuple[int, str]:
    # Unlike urllib, http.client uses no proxy and follows no redirect.
    with contextlib.closing(http.client.HTTPConnection(address.netloc, timeout=2)) as connection:
        connection.request(method, address._replace(scheme="", netloc="").geturl(), None, headers)
        response = connection.getresponse()
        return response.status, response.read().decode(errors="replace").strip()
