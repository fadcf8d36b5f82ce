"""These types record a job's input files in its journal.

This is a stored format: add fields with defaults, and rename none.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from airflow_skynomad.policy.model import Region


@dataclass(frozen=True)
class Listing:
    """A listing describes an input's files. Their names are stored in pages in the home bucket."""

    store_url: str
    """The files' keys are relative to this URL."""
    digest: str
    objects: int
    pages: int
    prefix: str = ""
    """The pages of file names are stored under this prefix."""
    is_signable: bool = False
    """This is true if the files' URLs can be signed without a request for each."""
    request_seconds: float = 0.0
    """This is how long the files' bucket took to answer a request."""


@dataclass
class Input:
    """An input is a named set of files that is brought to each of the job's machines."""

    name: str
    url: str
    region: Region
    size_bytes: int
    prefix: str = ""
    """The input's copies are stored under this prefix in our buckets."""
    copied_to: list[Region] = field(default_factory=list)
    listing: Listing | None = None
    """This describes the input's files. It is None if an earlier release submitted the job."""
