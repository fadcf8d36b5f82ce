"""This module checks and creates the IAM resources that an AWS account needs."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from functools import partial
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.cloud import AwsCloud
from airflow_skynomad.clouds.aws.setup import resources as names
from airflow_skynomad.clouds.setup import Need, Step, need_of
from airflow_skynomad.errors import BadArgument

_MOST_VERSIONS = 5
"""IAM keeps at most this many versions of a managed policy."""
_IDENTITY = re.compile(
    r"arn:(?P<partition>[a-z-]+):(?:iam|sts)::(?P<account>\d{12}):"
    r"(?:(?P<kind>user|role)/(?:.+/)?(?P<name>[^/]+)|assumed-role/(?P<assumed>[^/]+)/.+)"
)
_IDENTITY_CENTER_ROLE = re.compile(r"AWSReservedSSO_(.+)_[0-9a-f]+")
_NAME_AIRFLOW = "Give --airflow-identity with the ARN of the one that Airflow's connection uses."


class AwsSetup:
    """`AwsSetup` lists the IAM roles and policies that `skynomad setup aws` checks and creates."""

    def __init__(self, cloud: AwsCloud, airflow: str | None) -> None:
        """`airflow` is the ARN of Airflow's user or role, by default the connection's identity."""
        region = _region_to_sign_in(cloud)
        self._iam = cloud.account.client("iam", region)
        caller = cloud.account.client("sts", region).get_caller_identity()
        account, partition = caller["Account"], caller["Arn"].split(":")[1]
        self.account = f"AWS account {account}"
        self._document = partial(names.in_partition, partition=partition)
        self._policy_arn = f"arn:{partition}:iam::{account}:policy/{names.AIRFLOW_POLICY}"
        arn = airflow or caller["Arn"]
        if not (identity := _IDENTITY.fullmatch(arn)):
            raise BadArgument(
                f"{arn} is no IAM user or role, so no policy can be attached to it. {_NAME_AIRFLOW}"
            )
        if (identity["partition"], identity["account"]) != (partition, account):
            raise BadArgument(
                f"{arn} is not in the connection's account, which is {account} in the partition "
                f"{partition}. Name a connection to Airflow's account with --conn-id. To run "
                f"machines in {account} instead, have Airflow's connection assume a role there, "
                "and give that role's ARN."
            )
        self._kind, self._name = identity["kind"] or "role", identity["name"] or identity["assumed"]

    def steps(self) -> list[Step]:
        machine, policy = names.MACHINE, names.AIRFLOW_POLICY
        return [
            self._role(f"IAM role {machine}, for the machines"),
            self._role_policy(f"Its policy {names.MACHINE_POLICY}: their buckets, and ECR"),
            Step(
                f"Instance profile {machine}, with that role",
                self._look_at_profile,
                self._make_profile,
            ),
            Step(
                f"IAM policy {policy}: launching and ending machines",
                self._look_at_policy,
                self._make_policy,
            ),
            self._spot_role("The service-linked role that EC2 needs for spot"),
            self._attachment(),  # Last, since it is the one step that may be left to the user.
        ]

    def _role(self, what: str) -> Step:
        iam, role, trust = self._iam, names.MACHINE, self._document("machine-trust.json")

        def look() -> Need:
            found = _get(iam.get_role, RoleName=role)
            return need_of(found and found["Role"]["AssumeRolePolicyDocument"], trust)

        def make(need: Need) -> None:
            if need is Need.CREATE:
                iam.create_role(RoleName=role, AssumeRolePolicyDocument=json.dumps(trust))
            else:
                iam.update_assume_role_policy(RoleName=role, PolicyDocument=json.dumps(trust))

        return Step(what, look, make)

    def _role_policy(self, what: str) -> Step:
        named = {"RoleName": names.MACHINE, "PolicyName": names.MACHINE_POLICY}
        wanted = self._document("machine-policy.json")

        def look() -> Need:
            found = _get(self._iam.get_role_policy, **named)
            return need_of(found and found["PolicyDocument"], wanted)

        return Step(
            what,
            look,
            lambda _: self._iam.put_role_policy(**named, PolicyDocument=json.dumps(wanted)),
        )

    def _look_at_profile(self) -> Need:
        found = _get(self._iam.get_instance_profile, InstanceProfileName=names.MACHINE)
        return need_of(found and bool(found["InstanceProfile"]["Roles"]), True)

    def _make_profile(self, need: Need) -> None:
        name = names.MACHINE
        if need is Need.CREATE:
            self._iam.create_instance_profile(InstanceProfileName=name)
        self._iam.add_role_to_instance_profile(InstanceProfileName=name, RoleName=name)

    def _look_at_policy(self) -> Need:
        if not (found := _get(self._iam.get_policy, PolicyArn=self._policy_arn)):
            return Need.CREATE
        version = self._iam.get_policy_version(
            PolicyArn=self._policy_arn, VersionId=found["Policy"]["DefaultVersionId"]
        )
        return need_of(version["PolicyVersion"]["Document"], self._document("airflow-policy.json"))

    def _make_policy(self, need: Need) -> None:
        iam, arn, text = (
            self._iam,
            self._policy_arn,
            json.dumps(self._document("airflow-policy.json")),
        )
        if need is Need.CREATE:
            iam.create_policy(PolicyName=names.AIRFLOW_POLICY, PolicyDocument=text)
            return
        versions = iam.list_policy_versions(PolicyArn=arn)["Versions"]
        if len(versions) >= _MOST_VERSIONS:
            old = (each for each in versions if not each["IsDefaultVersion"])
            oldest = min(old, key=lambda each: each["CreateDate"])
            iam.delete_policy_version(PolicyArn=arn, VersionId=oldest["VersionId"])
        iam.create_policy_version(PolicyArn=arn, PolicyDocument=text, SetAsDefault=True)

    def _attachment(self) -> Step:
        iam, named = self._iam, {f"{self._kind.title()}Name": self._name}
        policy, who = names.AIRFLOW_POLICY, f"{self._kind} {self._name}"
        login = _IDENTITY_CENTER_ROLE.fullmatch(self._name) if self._kind == "role" else None

        def look() -> Need:
            pages = iam.get_paginator(f"list_attached_{self._kind}_policies").paginate(**named)
            attached = self._policy_arn in pages.search("AttachedPolicies[].PolicyArn")
            return Need.NOTHING if attached else Need.CREATE

        def make(_: Need) -> None:
            if login:
                raise BadArgument(
                    f"All else is set up, but only IAM Identity Center may change the {who}. If "
                    f"Airflow signs in as it, add {policy} to the permission set {login[1]} as a "
                    f"customer managed policy. Otherwise another user or role needs it. "
                    + _NAME_AIRFLOW
                )
            attach = getattr(iam, f"attach_{self._kind}_policy")
            if _get(attach, **named, PolicyArn=self._policy_arn) is None:
                raise BadArgument(f"All else is set up, but there is no {who}. {_NAME_AIRFLOW}")

        what = f"The policy {policy} on the {who}, as Airflow's identity"
        if login:
            what += f": only you can add it, to the Identity Center permission set {login[1]}"
        return Step(what, look, make)

    def _spot_role(self, what: str) -> Step:
        iam, service = self._iam, names.SPOT_SERVICE

        def look() -> Need:
            found = iam.list_roles(PathPrefix=f"/aws-service-role/{service}/")["Roles"]
            return Need.NOTHING if found else Need.CREATE

        return Step(what, look, lambda _: iam.create_service_linked_role(AWSServiceName=service))


def _region_to_sign_in(cloud: AwsCloud) -> str:
    """Return the placement's region if it is in a special partition, or else the connection's.

    Credentials work in only one partition, such as GovCloud.
    """
    session, region = cloud.account.clients().session, cloud.regions[0].name
    return str(session.region_name if session.get_partition_for_region(region) == "aws" else region)


def _get(call: Callable[..., Any], **named: str) -> Any:
    try:
        return call(**named)
    except ClientError as error:
        if error_code(error) != "NoSuchEntity":
            raise
    return None
