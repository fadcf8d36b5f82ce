"""This module checks a `Gcp` placement for `skynomad doctor`, and spends and creates nothing."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial

from google.api_core.exceptions import NotFound
from google.auth.transport.requests import Request

from airflow_skynomad.clouds.finding import Finding, Health, merged
from airflow_skynomad.clouds.gcp import advice, enabled_apis, images, permissions
from airflow_skynomad.clouds.gcp.api_errors import ApiDisabled
from airflow_skynomad.clouds.gcp.buckets import default_name, find_bucket
from airflow_skynomad.clouds.gcp.clients import READ, Clients
from airflow_skynomad.clouds.gcp.cloud import GcpCloud
from airflow_skynomad.clouds.gcp.disk_key import check_disk_key
from airflow_skynomad.clouds.gcp.machine_account import machine_account
from airflow_skynomad.clouds.gcp.network import check_network
from airflow_skynomad.clouds.gcp.prices import is_sold_as
from airflow_skynomad.clouds.gcp.quota import check_quota
from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.policy.model import Mode, Region

_GRANT = "Grant the role that `skynomad setup gcp` makes"
_OF_OLD_VERSIONS = {"daysSinceNoncurrentTime", "isLive", "numNewerVersions"}


def diagnose(cloud: GcpCloud, num_nodes: int = 1) -> Iterable[Finding]:
    """Yield the findings of every check on a Google Cloud placement. Blocks."""
    try:
        clients = cloud.clients()
        clients.credentials.refresh(Request())
    except Exception as error:
        fix = f"Correct the Airflow connection {cloud.placement.conn_id!r}."
        yield Finding("credentials", None, Health.PROBLEM, str(error), fix)
        return
    who = getattr(clients.credentials, "service_account_email", "a user")
    yield Finding("credentials", None, Health.OK, f"{who}, in the project {clients.project}")
    disabled = enabled_apis.find_disabled(clients, cloud.placement)
    yield from enabled_apis.findings(disabled)
    if enabled_apis.COMPUTE not in (off := {each.service for each in disabled}):
        yield from merged(_examine(cloud, num_nodes, off))


def _examine(cloud: GcpCloud, num_nodes: int, disabled_apis: Collection[str]) -> Iterator[Finding]:
    clients, placement, tried = cloud.clients(), cloud.placement, partial(_tried, disabled_apis)
    yield from tried("credentials", None, _signing(clients))
    yield from tried("permissions", None, _permissions(cloud, num_nodes))
    yield from tried("permissions", None, _service_account(cloud))
    wants_scores = placement.capacity_scores
    if wants_scores and (gap := advice.sdk_gap()):
        detail, wants_scores = f"{gap}, and jobs will run without it", False
        yield Finding("scores", None, Health.WARNING, detail, advice.UPGRADE)
    for region in cloud.regions:
        name = region.name
        yield from tried("buckets", name, _bucket(cloud, name))
        if name not in placement.launch_regions:
            continue
        try:
            cloud.quoter.offering(name)
        except Exception as error:
            fix = f"Leave the region out. Or: {_GRANT}."
            yield Finding("prices", name, Health.PROBLEM, str(error), fix)
            continue
        yield from tried("quota", name, check_quota(cloud, name, num_nodes))
        yield from tried("image", name, _image(cloud, name))
        if key := placement.in_region("kms_key", name):
            yield from tried("disks", name, check_disk_key(clients, key, name))
        yield from tried("network", name, check_network(cloud, name, num_nodes))
        yield from tried("prices", name, _prices(cloud, region))
        if wants_scores:
            yield _scores(cloud, name, num_nodes)


def _tried(
    disabled_apis: Collection[str], check: str, region: str | None, findings: Iterator[Finding]
) -> Iterator[Finding]:
    """Yield a check's findings, and one for its error, unless that is a known disabled API."""
    try:
        yield from findings
    except Exception as error:
        causes = [each for each in (error, error.__cause__) if isinstance(each, ApiDisabled)]
        if any(each.service in disabled_apis for each in causes):
            return
        if isinstance(error, SkyNomadError):
            # Our own messages end with the fix.
            detail, _, fix = str(error).replace("\n", ". ").replace(".. ", ". ").rpartition(". ")
            yield Finding(check, region, Health.PROBLEM, detail or fix, fix)
        else:
            fix = f"{_GRANT}, and enable the API that the error names."
            yield Finding(check, region, Health.WARNING, f"could not tell: {error}", fix)


def _signing(clients: Clients) -> Iterator[Finding]:
    try:
        clients.store("gs://skynomad").signed_url("nothing", 1)
    except Exception as error:
        yield Finding(
            "credentials",
            None,
            Health.WARNING,
            f"URLs cannot be signed, so no data can move to another cloud or account: {error}",
            "Use a service account that has roles/iam.serviceAccountTokenCreator on itself, "
            "and enable iamcredentials.googleapis.com.",
        )
    else:
        yield Finding("credentials", None, Health.OK, "URLs can be signed")


def _lacking(clients: Clients, service: str, resource: str, needed: Sequence[str]) -> list[str]:
    answer = clients.ask(service, f"{resource}:testIamPermissions", body={"permissions": needed})
    return sorted(set(needed) - set(answer.get("permissions", ())))


def _lacking_in_project(clients: Clients, needed: Sequence[str]) -> list[str]:
    return _lacking(clients, "cloudresourcemanager", f"projects/{clients.project}", needed)


def _permissions(cloud: GcpCloud, num_nodes: int) -> Iterator[Finding]:
    placement, needed = cloud.placement, set(permissions.ON_PROJECT)
    if not placement.external_ip:
        needed.remove("compute.subnetworks.useExternalIp")
    if placement.subnets:  # These may be granted on the subnet alone, or in a host project.
        needed = {name for name in needed if ".subnetworks." not in name}
    if lacking := _lacking_in_project(cloud.clients(), sorted(needed)):
        detail = f"the connection lacks {', '.join(lacking)}"
        yield Finding("permissions", None, Health.PROBLEM, detail, f"{_GRANT}.")
    else:
        yield Finding("permissions", None, Health.OK, "machines can be launched and ended")
    optional = permissions.FOR_CONSOLES | (permissions.FOR_GANGS if num_nodes > 1 else {})
    optional |= permissions.FOR_FLEX_START if placement.flex_start else {}
    for name in _lacking_in_project(cloud.clients(), sorted(optional)):
        detail = f"without {name}, {optional[name]}"
        yield Finding("permissions", None, Health.WARNING, detail, f"{_GRANT}.")


def _service_account(cloud: GcpCloud) -> Iterator[Finding]:
    clients = cloud.clients()
    given, why_default, way_out = machine_account(clients, cloud.placement)
    email = (
        given or clients.sdk.projects.get(project=clients.project, **READ).default_service_account
    )
    resource = f"projects/-/serviceAccounts/{email}"
    try:
        may_use = not _lacking(clients, "iam", resource, ["iam.serviceAccounts.actAs"])
    except NotFound:
        may_use = False
    if not may_use:
        detail = f"machines cannot be launched as {email}"
        fix = "Check that it exists, and grant the connection roles/iam.serviceAccountUser on it."
        yield Finding("permissions", None, Health.PROBLEM, detail, fix)
    elif given:
        yield Finding("permissions", None, Health.OK, f"machines run as {email}")
    else:
        detail = (
            f"machines run as the default account {email}, which is often Editor or nothing, "
            f"because {why_default}"
        )
        yield Finding("permissions", None, Health.WARNING, detail, way_out)


def _bucket(cloud: GcpCloud, region: str) -> Iterator[Finding]:
    clients, needed = cloud.clients(), list(permissions.ON_BUCKET)
    if name := find_bucket(clients, region, cloud.placement.in_region("buckets", region)):
        lacking = sorted(
            set(needed) - set(clients.storage.bucket(name).test_iam_permissions(needed))
        )
        detail = f"gs://{name} is ready"
        yield from _kept_versions(clients, region, name)
    else:
        name = default_name(clients, region)
        # Rights to objects may come with a condition on the name, which cannot be tested yet.
        lacking = _lacking_in_project(clients, ["storage.buckets.create"])
        detail = f"gs://{name} will be created"
    if lacking:
        detail = f"for gs://{name}, the connection lacks {', '.join(lacking)}"
        yield Finding("buckets", region, Health.PROBLEM, detail, f"{_GRANT}.")
    else:
        yield Finding("buckets", region, Health.OK, detail)


def _kept_versions(clients: Clients, region: str, name: str) -> Iterator[Finding]:
    bucket = clients.storage.get_bucket(name, **READ)
    conditions = {key for rule in bucket.lifecycle_rules for key in rule["condition"]}
    if bucket.versioning_enabled and not conditions & _OF_OLD_VERSIONS:
        detail = f"gs://{name} is versioned, so every deleted checkpoint stays and is billed"
        fix = f"gcloud storage buckets update gs://{name} --no-versioning"
        yield Finding("buckets", region, Health.WARNING, detail, fix)
    if seconds := bucket.soft_delete_policy.retention_duration_seconds:
        detail = (
            f"gs://{name} has soft delete, so for {format_duration(int(seconds))} each deleted "
            "checkpoint is billed and each secret can be restored"
        )
        fix = f"gcloud storage buckets update gs://{name} --clear-soft-delete"
        yield Finding("buckets", region, Health.WARNING, detail, fix)


def _image(cloud: GcpCloud, region: str) -> Iterator[Finding]:
    clients, placement = cloud.clients(), cloud.placement
    path = images.image(clients, placement, region, cloud.quoter.offering(region))
    _, project, *_, name = path.split("/")
    try:
        if "/family/" in path:
            image = clients.sdk.images.get_from_family(project=project, family=name, **READ)
        else:
            image = clients.sdk.images.get(project=project, image=name, **READ)
    except NotFound:
        fix = "Name one that `gcloud compute images list` shows with Gcp(machine_image=...)."
        yield Finding("image", region, Health.PROBLEM, f"{path} does not exist", fix)
        return
    if image.disk_size_gb > placement.disk_gb:
        detail = f"{image.name} does not fit on {placement.disk_gb} GB"
        fix = f"Set Gcp(disk_gb=...) to more than {image.disk_size_gb}."
        yield Finding("image", region, Health.PROBLEM, detail, fix)
    else:
        yield Finding("image", region, Health.OK, image.name)


def _scores(cloud: GcpCloud, region: str, num_nodes: int) -> Finding:
    try:
        scores = ", ".join(
            f"{zone} {cloud.quoter.advice.look_up(region, zone, num_nodes):g}"
            for zone in cloud.quoter.offering(region).zones
        )
    except Exception as error:
        detail = f"capacity advice cannot be read, and jobs will run without it: {error}"
        fix = f"Check that the role has {permissions.FOR_SCORES}, or leave out capacity_scores=."
        return Finding("scores", region, Health.WARNING, detail, fix)
    return Finding("scores", region, Health.OK, f"obtainability out of 1: {scores}")


def _prices(cloud: GcpCloud, region: Region) -> Iterator[Finding]:
    quotes, gaps = cloud.quoter.look_up(region)
    usd = {quote.mode: quote.usd_per_hour for quote in quotes if not quote.capacity}
    zones = ", ".join(dict.fromkeys(quote.zone.name for quote in quotes))
    prices = ", ".join(f"{mode.label} ${price:.2f}/h" for mode, price in usd.items())
    prices += next((f", flex-start ${q.usd_per_hour:.2f}/h" for q in quotes if q.capacity), "")
    detail = f"{cloud.placement.machine_type}: {prices} in {zones}"
    yield Finding("prices", region.name, Health.OK, detail)
    for gap in gaps:
        detail, _, fix = gap.partition(". ")
        yield Finding("prices", region.name, Health.WARNING, detail, fix)
    if Mode.ON_DEMAND not in usd and not gaps:
        detail = f"{cloud.placement.machine_type} has no on-demand form to fall back on"
        fix = "Add a placement that has one, or the deadline is not guaranteed."
        yield Finding("prices", region.name, Health.WARNING, detail, fix)
    elif Mode.ON_DEMAND in usd and not is_sold_as(cloud.placement.machine_type, Mode.ON_DEMAND):
        detail = (
            "on_demand_price= makes the deadline rely on on-demand "
            f"{cloud.placement.machine_type}, which Google does not offer to every project"
        )
        fix = (
            "Unless this project can launch it so, leave that price out and add another placement."
        )
        yield Finding("prices", region.name, Health.WARNING, detail, fix)
