"""This module checks and creates the resources that a Google Cloud project needs."""

from __future__ import annotations

import contextlib
import re
import time
from functools import cached_property
from typing import Any

import tenacity
from google.api_core.exceptions import Conflict, NotFound
from google.auth.transport.requests import Request as AuthRequest

from airflow_skynomad.clouds.gcp import machine_account
from airflow_skynomad.clouds.gcp.cloud import GcpCloud
from airflow_skynomad.clouds.gcp.setup import resources as names
from airflow_skynomad.clouds.setup import Need, Remark, Step, need_of
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements.gcp import MACHINE_ACCOUNT, MACHINE_ACCOUNT_MARK

_TIMEOUT_SECONDS = 300
# A new resource or API takes a while to be visible, and a policy may be edited concurrently.
_retry_until_visible = tenacity.retry(
    retry=tenacity.retry_if_exception(
        lambda error: (
            isinstance(error, NotFound | Conflict)
            or bool(re.search("does not exist|has not been used|is disabled", str(error)))
        )
    ),
    wait=tenacity.wait_exponential(max=15),
    stop=tenacity.stop_after_delay(_TIMEOUT_SECONDS),
    reraise=True,
)


class GcpSetup:
    """`GcpSetup` lists the APIs, account and roles that `skynomad setup gcp` checks and creates."""

    def __init__(self, cloud: GcpCloud, airflow: str | None) -> None:
        """`airflow` is the email of Airflow's service account, by default the connection's."""
        self._clients = clients = cloud.clients()
        self._project = f"projects/{clients.project}"
        self._machine = machine_account.email_in(clients.project)
        self._account = f"{self._project}/serviceAccounts/{self._machine}"
        self.account = f"Google Cloud project {clients.project}"
        if not airflow:
            # The host's own credentials have no email until they are refreshed.
            clients.credentials.refresh(AuthRequest())
        email = airflow or getattr(clients.credentials, "service_account_email", "")
        if "@" not in email:
            raise BadArgument(
                "The connection is no service account's. Give --airflow-identity with the email "
                "of the one that Airflow's connection uses."
            )
        self._airflow = email if ":" in email else f"serviceAccount:{email}"

    def steps(self) -> list[Step]:
        project = "cloudresourcemanager", self._project
        machine, roles = f"serviceAccount:{self._machine}", f"{self._project}/roles"
        apis = ", ".join(name.partition(".")[0] for name in names.SERVICES)
        return [
            Step(f"The APIs {apis}", self._look_at_services, self._enable_services),
            Step(
                f"Service account {self._machine}, the machines' default",
                self._look_at_account,
                self._make_account,
            ),
            *map(self._role, names.ROLES),
            self._grant(*project, self._airflow, f"{roles}/{names.AIRFLOW_ROLE}"),
            self._grant(*project, machine, f"{roles}/{names.MACHINE_ROLE}", names.ONLY_OURS),
            self._grant(*project, machine, names.PULLS_IMAGES),
            self._grant("iam", self._account, self._airflow, names.USES_ACCOUNT),
        ]

    def _look_at_services(self) -> Need:
        paths = (f"{self._project}/services/{name}" for name in names.SERVICES)
        states = {self._clients.ask("serviceusage", path).get("state") for path in paths}
        return Need.NOTHING if states == {"ENABLED"} else Need.CREATE

    def _enable_services(self, need: Need) -> None:
        ask, give_up_at = self._clients.ask, time.monotonic() + _TIMEOUT_SECONDS
        operation = ask(
            "serviceusage",
            f"{self._project}/services:batchEnable",
            body={"serviceIds": names.SERVICES},
        )
        while not operation.get("done") and time.monotonic() < give_up_at:
            time.sleep(1)
            operation = ask("serviceusage", operation["name"])
        if "error" in operation or not operation.get("done"):
            raise SkyNomadError(operation.get("error", {}).get("message", "It is taking minutes."))

    def _look_at_account(self) -> Need:
        found = self._get("iam", self._account)
        return need_of(found and found.get("description", ""), MACHINE_ACCOUNT_MARK)

    @_retry_until_visible
    def _make_account(self, need: Need) -> None:
        ask, about = self._clients.ask, {"description": MACHINE_ACCOUNT_MARK}
        if need is Need.CREATE:
            with contextlib.suppress(Conflict):
                body = {"accountId": MACHINE_ACCOUNT, "serviceAccount": about}
                ask("iam", f"{self._project}/serviceAccounts", body=body)
        else:
            ask(
                "iam",
                self._account,
                body={"serviceAccount": about, "updateMask": "description"},
                method="PATCH",
            )

    def _role(self, name: str) -> Step:
        role, path = names.document(names.ROLES[name]), f"{self._project}/roles/{name}"

        def look() -> Need:
            found = self._get("iam", path)
            if found and found.get("deleted"):
                raise SkyNomadError(
                    f"It was deleted. Run: gcloud iam roles undelete {name} --project "
                    f"{self._clients.project}"
                )
            held = found and set(found.get("includedPermissions", ()))
            if held is None:
                return Need.CREATE
            return need_of(held, set(self._as_supported(role)["includedPermissions"]))

        @_retry_until_visible
        def make(need: Need) -> Remark:
            supported = self._as_supported(role)
            if need is Need.UPDATE:
                self._clients.ask("iam", path, body=supported, method="PATCH")
            else:
                with contextlib.suppress(Conflict):
                    body = {"roleId": name, "role": supported}
                    self._clients.ask("iam", f"{self._project}/roles", body=body)
            left_out = set(role["includedPermissions"]) - set(supported["includedPermissions"])
            sentences = (
                f"It lacks {each}, which no custom role can hold here. To have that, grant "
                f"{names.IF_SUPPORTED[each]}."
                for each in sorted(left_out)
            )
            return Remark(" ".join(sentences))

        return Step(f"Role {name}: {role['description'].rstrip('.')}", look, make)

    def _as_supported(self, role: Any) -> Any:
        """Return the role without the optional permissions that would get it refused."""
        kept = [
            each
            for each in role["includedPermissions"]
            if each not in names.IF_SUPPORTED or each in self._supported_permissions
        ]
        return role | {"includedPermissions": kept}

    @cached_property
    def _supported_permissions(self) -> set[str]:
        """Return the permissions that a custom role in this project can hold."""
        resource = f"//cloudresourcemanager.googleapis.com/{self._project}"
        body, found = {"fullResourceName": resource, "pageSize": 1000}, set()
        while True:
            page = self._clients.ask("iam", "permissions:queryTestablePermissions", body=body)
            for each in page.get("permissions", ()):
                if each.get("customRolesSupportLevel") != "NOT_SUPPORTED":
                    found.add(each["name"])
            if not page.get("nextPageToken"):
                return found
            body["pageToken"] = page["nextPageToken"]

    def _grant(
        self,
        service: str,
        resource: str,
        member: str,
        role: str,
        condition: dict[str, str] | None = None,
    ) -> Step:
        def read() -> Any:
            # Ask for version 3, or writing the policy back would drop its conditions.
            path = f"{resource}:getIamPolicy"
            if service == "iam":
                return self._clients.ask(
                    service, path, query={"options.requestedPolicyVersion": "3"}, method="POST"
                )
            return self._clients.ask(service, path, body={"options": {"requestedPolicyVersion": 3}})

        def is_in(policy: Any) -> bool:
            return any(
                (each["role"], each.get("condition")) == (role, condition)
                and member in each["members"]
                for each in policy.get("bindings", ())
            )

        def look() -> Need:
            with contextlib.suppress(NotFound):
                return Need.NOTHING if is_in(read()) else Need.CREATE
            return Need.CREATE

        @_retry_until_visible
        def make(need: Need) -> None:
            if not is_in(policy := read()):
                binding = {"role": role, "members": [member]} | (
                    {"condition": condition} if condition else {}
                )
                policy |= {"version": 3, "bindings": [*policy.get("bindings", ()), binding]}
                self._clients.ask(service, f"{resource}:setIamPolicy", body={"policy": policy})

        scope = (
            "the machines' account"
            if service == "iam"
            else "what is named skynomad-*"
            if condition
            else "the project"
        )
        return Step(
            f"{role.rpartition('/')[2]} for {member.partition(':')[2]}, on {scope}", look, make
        )

    def _get(self, service: str, path: str) -> Any:
        try:
            return self._clients.ask(service, path)
        except NotFound:
            return None
