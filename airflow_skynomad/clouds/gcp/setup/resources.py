"""The names, APIs and roles that `skynomad setup gcp` creates."""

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
"""Google refuses a whole role for one permission that custom roles cannot hold. These are new
enough for that, and jobs run without them, so the role gets them only where Google says it can.
Each is given with a predefined role that has it."""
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
