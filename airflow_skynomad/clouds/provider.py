"""This module defines `Provider`, through which all other code reaches one kind of cloud."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements.base import Placement

if TYPE_CHECKING:
    from airflow_skynomad.clouds.finding import Finding
    from airflow_skynomad.clouds.interface import ListableCloud
    from airflow_skynomad.clouds.setup import Setup, SetupOptions
    from airflow_skynomad.policy.model import Region, Zone

P = TypeVar("P", bound=Placement)


class Provider(ABC, Generic[P]):
    """A provider connects to one kind of cloud, and holds all that is particular to it.

    An entry point in the group `airflow_skynomad.clouds` names each subclass, which needs only
    `placement` and `connect`. Every DAG parse imports its module, so it should import the cloud's
    SDK inside its methods. The methods may block.
    """

    placement: type[P]
    """This is the class that users write in `placements=`. Its `kind` is the entry point's name."""
    url_scheme: ClassVar[str | None] = None
    """This is the scheme of the cloud's bucket URLs, such as "s3", or None if it has no storage."""
    empty_connections: ClassVar[Mapping[str, str]] = {}
    """This maps a connection's ID to the URI that `skynomad` commands use if Airflow lacks it."""
    setup_flags: ClassVar[Sequence[str]] = ()
    """These flags of `skynomad setup`, such as "region", apply only to this cloud."""

    @abstractmethod
    def connect(self, placement: P, account: str | None) -> ListableCloud:
        """Return the placement's cloud. If `account` is given, calls to any other must fail."""

    def account_of(self, placement: P) -> str | None:
        """Return the account that the placement's connection leads to, or None if it has none.

        A job records it at submission, and `connect` gets it back from then on.
        """
        return None

    def diagnose(self, cloud: Any, num_nodes: int) -> Iterable[Finding]:
        """Return `skynomad doctor`'s findings on a cloud. By default it checks the buckets."""
        from airflow_skynomad.clouds.named_bucket import check_buckets

        return check_buckets(cloud)

    def setup(self, options: SetupOptions) -> Setup:
        """Return the steps with which `skynomad setup` prepares the connection's account."""
        raise BadArgument(f"{self.placement.__name__} needs no set-up.")

    def setup_template(self, options: SetupOptions) -> str | None:
        """Return what `skynomad setup` prints for another tool to apply, or None to list steps."""
        if options.format:
            raise BadArgument(f"{self.placement.__name__} has no --format {options.format}.")
        return None

    def storage_placement(self, conn_id: str | None, region: Region | None) -> P:
        """Return a placement that is used only to open buckets, or raise `BadArgument`.

        It must reach our bucket in `region` or, if that is None, any bucket by its URL.
        """
        raise BadArgument(
            f"The job has data in {self.placement.__name__}. Give its placement, with --dag or "
            "--placement."
        )

    def connection_flags(self, region: Region) -> list[str]:
        """Return the flags with which a command opens the URL of the region's bucket."""
        return []

    def quota_family(self, machine_type: str) -> tuple[str, int] | None:
        """Return the name of the quota that a machine type counts against, and how much it takes.

        Return None if the type shares its quota with no other.
        """
        return None

    def machine_link(self, zone: Zone, token: str) -> str:
        """Return the address of a launch in the cloud's web console, or an empty string."""
        return ""

    def bucket_link(self, bucket: str, prefix: str) -> str:
        """Return the address of a bucket's folder in the web console, or an empty string."""
        return ""


@contextlib.contextmanager
def needs_extra(placement: type[Placement], extra: str) -> Iterator[None]:
    """Turn a failed import of a cloud's SDK into an error that names the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise BadArgument(
            f"{placement.__name__} needs {error.name}. Install airflow-skynomad[{extra}] on the "
            "workers and the triggerers."
        ) from None
