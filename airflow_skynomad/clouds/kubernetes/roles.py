"""Builds the RBAC roles and bindings that give Airflow the least rights it needs in a cluster."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import yaml

from airflow_skynomad.clouds.setup import SetupOptions
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements.kubernetes import NAMESPACE, Kubernetes

RBAC = "rbac.authorization.k8s.io"
NAMESPACE_RULES = [
    {"apiGroups": ["batch"], "resources": ["jobs"], "verbs": ["create", "delete", "list"]},
    {"apiGroups": [""], "resources": ["events", "pods"], "verbs": ["list"]},
]
NODE_RULES = [{"apiGroups": [""], "resources": ["nodes"], "verbs": ["list"]}]
"""These rules let Airflow list nodes. They need a ClusterRole, unless `check_nodes` is false."""


def namespace_in(options: SetupOptions) -> str:
    """Return the namespace that set-up is for, or raise `BadArgument`."""
    if not re.fullmatch(NAMESPACE, name := options.namespace or Kubernetes.namespace):
        raise BadArgument(f"--namespace {name!r} is not the name of a namespace.")
    return name


def subjects_of(identities: str | None) -> list[dict[str, str]]:
    """Return the RBAC subjects for a comma-separated list of identities.

    `NAMESPACE:NAME` is a service account, and any other name is a user.
    """
    subjects = []
    for name in filter(None, map(str.strip, (identities or "").split(","))):
        pattern = rf"(system:serviceaccount:)?(?P<namespace>{NAMESPACE}):(?P<name>[a-z0-9.-]+)"
        if account := re.fullmatch(pattern, name):
            subjects.append({"kind": "ServiceAccount", **account.groupdict()})
        else:
            subjects.append({"apiGroup": RBAC, "kind": "User", "name": name})
    return subjects


def manifests(namespace: str, subjects: Sequence[dict[str, str]]) -> list[dict[str, Any]]:
    """Return the Role and the ClusterRole, each followed by its binding if there are subjects."""
    found: list[dict[str, Any]] = []
    for kind, metadata, rules in [
        ("Role", {"name": "skynomad", "namespace": namespace}, NAMESPACE_RULES),
        ("ClusterRole", {"name": f"skynomad-{namespace}"}, NODE_RULES),
    ]:
        head = {"apiVersion": f"{RBAC}/v1", "kind": kind, "metadata": metadata}
        role = {"apiGroup": RBAC, "kind": kind, "name": metadata["name"]}
        found.append(head | {"rules": rules})
        if subjects:
            found.append(head | {"kind": f"{kind}Binding", "roleRef": role, "subjects": subjects})
    return found


def as_yaml(options: SetupOptions) -> str:
    """Return the manifests as a file for `kubectl apply`."""
    subjects = subjects_of(options.airflow_identity)
    head = "# Apply this with `kubectl apply -f -`, or run the command again with --apply.\n"
    if not subjects:
        head += (
            "# To grant these roles as well, add --airflow-identity NAMESPACE:SERVICE_ACCOUNT.\n"
        )
    documents = manifests(namespace_in(options), subjects)
    return head + str(yaml.safe_dump_all(documents, sort_keys=False, default_flow_style=None))
