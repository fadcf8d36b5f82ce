"""This module defines the base class of all placements, and the one for public clouds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from airflow_skynomad import limits
from airflow_skynomad.errors import BadArgument, suggest
from airflow_skynomad.placements import gpus as gpu_requests
from airflow_skynomad.placements import read

_INDEX = "https://packages.example/simple"


def is_in(zone: str, region: str) -> bool:
    """Return whether a zone is in a region. `europe-west10-a` is not in `europe-west1`."""
    return zone.startswith(region) and not zone[len(region) :][:1].isdigit()


@dataclass(frozen=True, repr=False)
class Placement:
    """A placement says where a job may run, such as a machine type in some regions of one cloud.

    It checks its fields when it is created. A field with a template is checked after rendering.
    """

    kind: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in self._given().items():
            size = limits.PLACEMENT_SIZES.get(name, limits.TEXT)
            limits.check_size(f"{type(self).__name__}({name}=...)", value, size)

    def __repr__(self) -> str:
        """Show only the fields that differ from their defaults.

        Airflow stores this text in the serialized DAG, which it reads for each trigger.
        """
        chosen = [
            f"{field.name}={value!r}"
            for field in sorted(fields(self), key=lambda field: field.kw_only is True)
            if (value := getattr(self, field.name)) != field.default
        ]
        return f"{type(self).__name__}({', '.join(chosen)})"

    def to_dict(self) -> dict[str, Any]:
        """Return the placement as a dict of plain values, which a trigger can store."""
        return {"kind": self.kind} | {
            name: read.plain(value) for name, value in self._given().items()
        }

    def check_job(self, image: object, command: object) -> None:
        """Raise `BadArgument` if a task with this `image` and `command` cannot run here."""

    def rendered(self, render: Callable[[Any], Any]) -> Self:
        """Return a copy of the placement with `render` applied to each field that is not None."""
        return replace(self, **{name: render(value) for name, value in self._given().items()})

    def _given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def _check(self, name: str, reader: Callable[[Any], Any], expected: str) -> None:
        """Convert a field in place with `reader`, or raise `BadArgument` saying what is `expected`.

        A field that holds a template is left as it is.
        """
        value = getattr(self, name)
        if read.has_reference(value):
            # Airflow does not look inside a placement, so it would not wait for that task.
            raise BadArgument(
                f"{type(self).__name__}({name}=...) cannot take a task's output or a DAG's param. "
                "Use a template, or have a task return the whole list: placements=choose()."
            )
        if read.has_template(value):
            return
        try:
            found = reader(value)
        except (TypeError, ValueError, OverflowError):
            raise BadArgument(
                f"{type(self).__name__}({name}={limits.shown(value)}) must be {expected}."
            ) from None
        if allowed := limits.PLACEMENT_RANGES.get(name):
            allowed.check(f"{type(self).__name__}({name}=...)", found)
        object.__setattr__(self, name, found)


@dataclass(frozen=True, repr=False, kw_only=True)
class PublicCloud(Placement):
    """This base class holds the arguments that `Aws` and `Gcp` share.

    :param gpus: In place of a machine type: "L4:4", "40GB+:1", or a list of alternatives.
    :param cpus: With `gpus`, the least number of vCPUs.
    :param memory_gb: With `gpus`, the least main memory.
    :param architecture: With `gpus`: "x86_64" (the default), "arm64" or "any".
    :param reservations: Capacity that is already paid for, and is used first.
    :param zones: Only these zones of the regions. Default: all that offer the machine.
    :param machine_image: The image to boot, or one for each region. Default: a current GPU image.
    :param disk_gb: The least size of the boot disk. It grows if the job's data needs more.
    :param buckets: The name of an existing bucket for each region. Default: we create them.
    :param on_demand_price: Dollars an hour, or a dict of them by region. Default: looked up.
    :param spot_price: Dollars an hour, or a dict of them by region. Default: looked up.
    :param egress_usd_per_gb: Replaces the list price of moving data out of these regions.
    :param speed: How fast the job runs here, relative to the machine that `work` is for. With
        `gpus`, it can be a dict by GPU. A speed that is not given is measured.
    :param capacity_scores: True to ask the cloud how likely each zone is to have spot capacity.
    :param kms_key: The key that encrypts the disk, or one for each region.
    :param proxy: The URL of an HTTP proxy for all that the machines fetch.
    :param no_proxy: The hosts and domains that they reach directly.
    :param package_index: The URL that pip and uv install from.
    :param launch_options: More fields for the cloud's launch request.
    """

    type_field: ClassVar[str]
    """This names the field that holds the machine type, such as "instance_type"."""
    account_noun: ClassVar[str]
    """Messages use these words for an account of the cloud, such as "AWS account"."""
    usual_regions: ClassVar[Sequence[str]]
    """`skynomad plan --gpus` uses these regions if it is given none."""
    reserved_options: ClassVar[Mapping[str, str]]
    """This maps each field that `launch_options` may not set to the argument to use instead.

    The value is empty if no argument replaces the field.
    """

    if TYPE_CHECKING:

        @property
        def regions(self) -> Sequence[str]: ...

        @property
        def conn_id(self) -> str: ...

    gpus: str | Sequence[str] | None = None
    cpus: int | None = None
    memory_gb: float | None = None
    architecture: str | None = None
    reservations: Sequence[str] | None = None
    zones: Sequence[str] | None = None
    machine_image: str | Mapping[str, str] | None = None
    disk_gb: int = 200
    buckets: Mapping[str, str] | None = None
    on_demand_price: float | Mapping[str, float] | None = None
    spot_price: float | Mapping[str, float] | None = None
    egress_usd_per_gb: float | None = None
    speed: float | Mapping[str, float] = 1.0
    capacity_scores: bool | None = None
    kms_key: str | Mapping[str, str] | None = None
    proxy: str | None = None
    no_proxy: Sequence[str] | None = None
    package_index: str | None = None
    launch_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        def image(value: Any) -> object:
            return (read.mapping(read.text) if isinstance(value, Mapping) else read.text)(value)

        super().__post_init__()
        dollars = "dollars an hour above zero, or a dict of them by region"
        self._check("regions", read.names, "a list of one or more region names")
        if not read.has_template(self.regions):
            for region in self.regions:
                self._check_region(region)
        self._check("conn_id", read.text, "the id of an Airflow connection")
        self._check("zones", read.optional(read.names), "a list of one or more zone names")
        self._check("machine_image", read.optional(image), "an image, or a dict of them by region")
        self._check("disk_gb", read.whole, "a whole number of gigabytes")
        bucket = read.matching(r"[a-z0-9][a-z0-9._-]+")
        self._check(
            "buckets", read.optional(read.mapping(bucket)), "a dict of region to bucket name"
        )
        self._check("on_demand_price", read.optional(read.price), dollars)
        self._check("spot_price", read.optional(read.price), dollars)
        self._check("egress_usd_per_gb", read.optional(read.not_negative), "dollars, zero or more")
        self._check("speed", read.price, "a number above zero, or a dict of them by GPU")
        self._check_gpus()
        self._check("capacity_scores", read.optional(read.switch), "True or False")
        self._check("kms_key", read.optional(image), "a key's name, or a dict of them by region")
        self._check_company_settings()
        self._check_by_region("machine_image", "buckets", "on_demand_price", "spot_price")
        if not read.has_template([self.regions, self.zones]):
            for zone in self.zones or ():
                if not zone.startswith(tuple(self.regions)):
                    raise BadArgument(
                        f"{type(self).__name__}(zones=...): {zone!r} is in none of the regions "
                        f"{', '.join(self.regions)}."
                    )

    def in_region(self, name: str, region: str) -> Any:
        """Return a field's value for one region, or None. The field may be a dict by region."""
        value = getattr(self, name)
        return value.get(region) if isinstance(value, Mapping) else value

    @property
    def own_speed(self) -> float:
        """Return the relative speed of this placement's machine type, or 1 if given by GPU."""
        return 1.0 if isinstance(self.speed, Mapping) else self.speed

    @property
    def launch_regions(self) -> list[str]:
        """Return the regions that `zones` allows machines in. The others only hold data."""
        return [
            region
            for region in self.regions
            if any(is_in(zone, region) for zone in self.zones or [region])
        ]

    def _check_gpus(self) -> None:
        kind, known = type(self).__name__, read.matching("x86_64|arm64|any")
        if bool(getattr(self, self.type_field)) == (self.gpus is not None):
            raise BadArgument(
                f'{kind} needs either gpus=, such as gpus="L4:4", or {self.type_field}=, not both.'
            )
        self._check("gpus", read.optional(gpu_requests.read_gpus), gpu_requests.EXAMPLES)
        self._check("cpus", read.optional(read.whole), "a whole number of vCPUs")
        self._check("memory_gb", read.optional(read.positive), "gigabytes, above zero")
        self._check("architecture", read.optional(known), '"x86_64", "arm64" or "any"')
        choosing = [name for name in ("cpus", "memory_gb", "architecture") if getattr(self, name)]
        for name in choosing + ["speed"] * isinstance(self.speed, Mapping):
            if self.gpus is None:
                raise BadArgument(
                    f"{kind}({name}={getattr(self, name)!r}) means nothing without gpus=. "
                    f"Give that in place of {self.type_field}=."
                )

    def _check_company_settings(self) -> None:
        kind, hosts = type(self).__name__, read.each(r"[\w.:/*-]+")
        for name, example in [("proxy", "http://proxy:3128"), ("package_index", _INDEX)]:
            if "@" in str(getattr(self, name)):  # The usual error would quote the password.
                raise BadArgument(
                    f"{kind}({name}=...) cannot hold a password, which would be stored in the "
                    "clear. Give the job its own URL through secrets=."
                )
            self._check(name, read.optional(read.web_url), f'a URL such as "{example}"')
        self._check("no_proxy", read.optional(hosts), 'a list of hosts, such as [".corp.example"]')
        self._check("launch_options", read.optional(read.json_object), "a dict of plain values")
        for path, instead in self.reserved_options.items():
            value: Any = self.launch_options
            for key in path.split("."):
                value = value.get(key) if isinstance(value, Mapping) else None
            if value is not None:
                way_out = f"Use {instead}." if instead else "Finding or ending machines needs it."
                raise BadArgument(f"{kind}(launch_options=...) cannot set {path}. {way_out}")
        self._check_by_region("kms_key")
        if isinstance(self.kms_key, Mapping) and not read.has_template(self.regions):
            for region in self.regions:
                if region not in self.kms_key:
                    raise BadArgument(f"{kind}(kms_key=...) has no key for {region}. Add one.")

    def _check_region(self, region: str) -> None:
        """Raise `BadArgument` unless the name has the form of one of this cloud's regions."""
        raise NotImplementedError

    def _check_by_region(self, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if isinstance(value, Mapping) and not read.has_template([self.regions, list(value)]):
                for region in value.keys() - set(self.regions):
                    raise BadArgument(
                        f"{type(self).__name__}({name}=...) names {region!r}, which is not in "
                        f"its regions. {suggest(region, self.regions)}"
                    )
