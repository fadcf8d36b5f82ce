"""The one object behind which a cloud keeps all that is particular to it."""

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
    """A kind of cloud. An entry point in the group `airflow_skynomad.clouds` names its subclass.

    A subclass needs only `placement` and `connect`. Every DAG parse imports its module, so it
    should import the cloud's SDK inside its methods. The methods may block.
    """

    placement: type[P]
    """The class that users write in `placements=`. Its `kind` is the entry point's name."""
    url_scheme: ClassVar[str | None] = None
    """The scheme of its storage's URLs, such as "s3". None if it has no storage of its own."""
    empty_connections: ClassVar[Mapping[str, str]] = {}
    """By connection ID, the URI that a command uses if Airflow has no such connection."""
    setup_flags: ClassVar[Sequence[str]] = ()
    """The fields of `SetupOptions` that it reads, besides those that every cloud reads."""

    @abstractmethod
    def connect(self, placement: P, account: str | None) -> ListableCloud:
        """Return the placement's cloud. If `account` is given, calls to any other must fail."""

    def account_of(self, placement: P) -> str | None:
        """Return the account that the placement's connection leads to, which a job then keeps."""
        return None

    def diagnose(self, cloud: Any, num_nodes: int) -> Iterable[Finding]:
        """Return what `skynomad doctor` should say of a cloud that `connect` has returned."""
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
        """Return a placement that only reaches buckets: a region's, or else any by its URL."""
        raise BadArgument(
            f"The job has data in {self.placement.__name__}. Give its placement, with --dag or "
            "--placement."
        )

    def connection_flags(self, region: Region) -> list[str]:
        """Return the flags with which a command opens the URL of the region's bucket."""
        return []

    def quota_family(self, machine_type: str) -> tuple[str, int] | None:
        """Return the name of the quota that a machine type counts against, and how much it takes.

        With None, the type has a quota of its own.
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
