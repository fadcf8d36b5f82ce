"""This module parses a placement's `gpus` argument, and matches it against a machine's GPUs."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from airflow_skynomad.limits import GPUS
from airflow_skynomad.placements import read

EXAMPLES = (
    'GPUs such as "L4:4", a floor on their memory such as "40GB+:1", or a list of those, '
    f"with a count of at most {GPUS.most:,}"
)
_FORM = re.compile(
    r"(?:(?P<gb>\d+(?:\.\d+)?) ?GB\+|(?P<name>[a-z][\w -]*?)) ?(?:: ?(?P<count>[1-9]\d*))?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class GpuRequest:
    """A GPU request asks for a number of GPUs, either by model name or by minimum memory."""

    text: str
    name: str | None
    least_gb: float
    count: int

    def accepts(self, gpu: str, memory_gb: float) -> bool:
        """Return whether a GPU model satisfies the request. The number of GPUs is not compared."""
        return names_gpu(self.name, gpu, memory_gb) if self.name else memory_gb >= self.least_gb


def parse_request(text: str) -> GpuRequest:
    """Parse text such as "L4:4" or "40GB+:1", or raise `ValueError`."""
    if not (found := _FORM.fullmatch(text)):
        raise ValueError(text)
    return GpuRequest(text, found["name"], float(found["gb"] or 0), int(found["count"] or 1))


def read_gpus(value: Any) -> tuple[str, ...]:
    """Return the alternatives in a `gpus` argument as text, or raise `ValueError`."""
    requests = list(map(parse_request, read.names(value)))
    if any(request.count > GPUS.most for request in requests):
        raise ValueError
    return tuple(request.text for request in requests)


def names_gpu(name: str, gpu: str, memory_gb: float) -> bool:
    """Return whether a name matches a GPU. `A100` matches any A100, `A100-80GB` only that size."""
    return _plain(name) in (_plain(gpu), _plain(f"{gpu}{memory_gb:g}GB"))


def _plain(name: str) -> str:
    return re.sub(r"NVIDIA|TESLA|[\W_]", "", name.upper())
