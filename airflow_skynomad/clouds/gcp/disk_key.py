"""This module checks that Compute Engine may encrypt disks with the placement's `kms_key`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial

from google.api_core.exceptions import Forbidden, NotFound

from airflow_skynomad.clouds.finding import Finding, Health
from airflow_skynomad.clouds.gcp.buckets import project_number
from airflow_skynomad.clouds.gcp.clients import Clients

ROLE = "roles/cloudkms.cryptoKeyEncrypterDecrypter"
_ROLES_THAT_SERVE = {ROLE, "roles/cloudkms.cryptoOperator"}
_KEY = re.compile(r"(((projects/[^/]+)/locations/([^/]+)/keyRings/[^/]+)/cryptoKeys/[^/]+)(/.*)?")


def check_disk_key(clients: Clients, name: str, region: str) -> Iterator[Finding]:
    """Yield a finding on the key's region, and on whether Compute Engine may use it. Blocks."""
    finding = partial(Finding, "disks", region)
    if not (parts := _KEY.fullmatch(name)):
        fix = "Write kms_key= as projects/P/locations/L/keyRings/R/cryptoKeys/K."
        yield finding(Health.PROBLEM, f"{name} is not the name of a key", fix)
        return
    key, ring, project, location, _ = parts.groups()
    if location != region and re.fullmatch(r"[a-z]+-[a-z]+\d+", location):
        fix = f"Give kms_key= a key for each region, with one in {region}."
        yield finding(Health.PROBLEM, f"{key} is in another region than the disk", fix)
        return
    agent = f"service-{project_number(clients)}@compute-system.iam.gserviceaccount.com"
    try:
        granted = [_is_granted(clients, each, agent) for each in (key, ring, project)]
    except NotFound:
        yield finding(Health.PROBLEM, f"{key} does not exist", "Correct kms_key=.")
        return
    member = f"serviceAccount:{agent}"
    fix = f"gcloud kms keys add-iam-policy-binding {key} --member {member} --role {ROLE}"
    if any(granted):
        yield finding(Health.OK, f"Compute Engine may encrypt disks with {key}")
    elif granted[0] is None:
        detail = f"the policy of {key} cannot be read, and every launch fails unless it has {agent}"
        yield finding(Health.WARNING, detail, fix)
    else:
        # A policy that we cannot read may hold the grant, so only warn and let `--launch` test it.
        health = Health.WARNING if None in granted else Health.PROBLEM
        detail = f"no grant lets {agent} use {key}, and without one every launch fails"
        yield finding(health, detail, fix)


def _is_granted(clients: Clients, resource: str, agent: str) -> bool | None:
    """Return whether the resource's IAM policy lets `agent` use keys, or None if unreadable."""
    path = f"{resource}:getIamPolicy"
    try:
        if "/keyRings/" in resource:
            policy = clients.ask("cloudkms", path, query={"options.requestedPolicyVersion": "3"})
        else:
            options = {"options": {"requestedPolicyVersion": 3}}
            policy = clients.ask("cloudresourcemanager", path, body=options)
    except Forbidden:
        return None
    return any(
        each["role"] in _ROLES_THAT_SERVE and f"serviceAccount:{agent}" in each["members"]
        for each in policy.get("bindings", ())
    )
