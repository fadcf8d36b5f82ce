"""This module writes a Google Cloud project's set-up as Terraform, offline."""

from __future__ import annotations

import json

from airflow_skynomad.clouds.gcp.setup import resources as names
from airflow_skynomad.clouds.terraform import block, quoted
from airflow_skynomad.placements.gcp import MACHINE_ACCOUNT, MACHINE_ACCOUNT_MARK


def terraform() -> str:
    """Return a Terraform file that enables the APIs and creates the account and roles for jobs."""
    airflow, account = (
        '"serviceAccount:${var.airflow_account}"',
        "google_service_account.skynomad_machine",
    )
    after_apis = {"project": "var.project", "depends_on": "[google_project_service.skynomad]"}
    condition = block("condition", **{key: quoted(v) for key, v in names.ONLY_OURS.items()})

    def grant(name: str, member: str, role: str, inner: str = "") -> str:
        head = f'resource "google_project_iam_member" "skynomad_{name}"'
        return block(head, inner, project="var.project", member=member, role=role)

    def custom(name: str) -> str:
        role = names.document(names.ROLES[name])
        always = [each for each in role["includedPermissions"] if each not in names.IF_SUPPORTED]
        permissions = "[\n" + "".join(f"    {quoted(each)},\n" for each in always) + "  ]"
        if optional := sorted(set(role["includedPermissions"]) - set(always)):
            supported = "data.google_iam_testable_permissions.skynomad.permissions[*].name"
            granted = f"setintersection({json.dumps(optional)}, {supported})"
            permissions = f"setunion({permissions}, {granted})"
        return (
            block(
                f'resource "google_project_iam_custom_role" "{name}"',
                "",
                **after_apis,
                role_id=quoted(name),
                title=quoted(role["title"]),
                description=quoted(role["description"]),
            ).removesuffix("}\n")
            + f"\n  permissions = {permissions}\n}}\n"
        )

    made = "google_project_iam_custom_role.{}.name".format
    return "\n".join(
        [
            block('variable "project"', type="string"),
            block(
                'variable "airflow_account"',
                description=quoted("The email of the service account of Airflow's connection."),
                type="string",
            ),
            block(
                'resource "google_project_service" "skynomad"',
                for_each=f"toset({json.dumps(names.SERVICES)})",
                project="var.project",
                service="each.value",
                disable_on_destroy="false",
            ),
            block(
                'resource "google_service_account" "skynomad_machine"',
                "",
                **after_apis,
                account_id=quoted(MACHINE_ACCOUNT),
                description=quoted(MACHINE_ACCOUNT_MARK),
            ),
            block(
                'data "google_iam_testable_permissions" "skynomad"',
                full_resource_name='"//cloudresourcemanager.googleapis.com/projects/${var.project}"',
                stages='["GA", "BETA", "ALPHA"]',
                depends_on=after_apis["depends_on"],
            ),
            *map(custom, names.ROLES),
            grant("airflow", airflow, made(names.AIRFLOW_ROLE)),
            grant("machine", f"{account}.member", made(names.MACHINE_ROLE), condition),
            grant("images", f"{account}.member", quoted(names.PULLS_IMAGES)),
            block(
                'resource "google_service_account_iam_member" "skynomad_airflow"',
                service_account_id=f"{account}.name",
                member=airflow,
                role=quoted(names.USES_ACCOUNT),
            ),
        ]
    )
