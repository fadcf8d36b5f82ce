"""This module holds the names, APIs and roles that `skynomad setup gcp` creates."""

from __future__ import annotations

from importlib import resources
from typing import Any

import yaml

AIRFLOW_ROLE, MACHINE_ROLE = "skynomadAirflow", "skynomadMachine"
ROLES = {AIRFLOW_ROLE: "airflow-role.yaml", MACHINE_ROLE: "machine-role.yaml"}
SERVICES = tuple(
    f"{name}.googleapis.com"
    for name in (
        "cloudbilling",
        "cloudquotas",
        "cloudresourcemanager",
        "compute",
        "iam",
        "iamcredentials",
        "storage",
    )
)
IF_SUPPORTED = {
    "cloudquotas.quotas.get": "roles/cloudquotas.viewer",
    "compute.advice.capacity": "roles/compute.viewer",
}
"""This maps each optional permission that custom roles may not support to a role that has it.

Google refuses a whole custom role for one such permission, so ours includes them only where Google
says that it can.
"""
USES_ACCOUNT = "roles/iam.serviceAccountUser"
PULLS_IMAGES = "roles/artifactregistry.reader"
ONLY_OURS = {
    "title": "skynomad",
    "expression": 'resource.name.startsWith("projects/_/buckets/skynomad-") || '
    'resource.name.extract("/instances/{name}").startsWith("skynomad-")',
}
"""This IAM condition limits the machines' role to our own buckets and instances."""


def document(name: str) -> Any:
    """Return the role in the YAML file of that name, which is in this folder."""
    return yaml.safe_load(resources.files(__package__).joinpath(name).read_bytes())
