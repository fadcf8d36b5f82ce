"""This module writes an AWS account's set-up as Terraform or CloudFormation, offline."""

from __future__ import annotations

import json
import textwrap
from typing import Any

import yaml

from airflow_skynomad.clouds.aws.setup import resources as names
from airflow_skynomad.clouds.terraform import block, escaped, quoted

_AIRFLOW_ROLE = (
    "The name of the IAM role of Airflow's connection. Empty attaches the policy to none."
)
_SPOT_ROLE = "False if the account has used spot before, and so has the service-linked role."


def cloudformation() -> str:
    """Return a CloudFormation template that creates the IAM resources for jobs."""
    machine = names.MACHINE
    policy = {
        "PolicyName": names.MACHINE_POLICY,
        "PolicyDocument": _in_any_partition("machine-policy.json"),
    }
    resources = {
        "MachineRole": _resource(
            "Role",
            RoleName=machine,
            AssumeRolePolicyDocument=names.document("machine-trust.json"),
            Policies=[policy],
        ),
        "MachineProfile": _resource(
            "InstanceProfile", InstanceProfileName=machine, Roles=[{"Ref": "MachineRole"}]
        ),
        "AirflowPolicy": _resource(
            "ManagedPolicy",
            ManagedPolicyName=names.AIRFLOW_POLICY,
            PolicyDocument=_in_any_partition("airflow-policy.json"),
            Roles={"Fn::If": ["HasAirflowRole", [{"Ref": "AirflowRole"}], {"Ref": "AWS::NoValue"}]},
        ),
        "SpotRole": _resource("ServiceLinkedRole", AWSServiceName=names.SPOT_SERVICE)
        | {"Condition": "NeedsSpotRole"},
    }
    template = {
        "AWSTemplateFormatVersion": "2010-09-09",
        "Description": "What airflow-skynomad needs. Deploy it with CAPABILITY_NAMED_IAM.",
        "Parameters": {
            "AirflowRole": {"Type": "String", "Default": "", "Description": _AIRFLOW_ROLE},
            "CreateSpotRole": {
                "Type": "String",
                "Default": "true",
                "AllowedValues": ["true", "false"],
                "Description": _SPOT_ROLE,
            },
        },
        "Conditions": {
            "HasAirflowRole": {"Fn::Not": [{"Fn::Equals": [{"Ref": "AirflowRole"}, ""]}]},
            "NeedsSpotRole": {"Fn::Equals": [{"Ref": "CreateSpotRole"}, "true"]},
        },
        "Resources": resources,
    }
    return str(yaml.safe_dump(template, sort_keys=False, width=100))


def _in_any_partition(name: str) -> Any:
    """Return a policy whose ARNs CloudFormation completes with the stack's own partition."""
    policy = names.in_partition(name, "${AWS::Partition}")
    for statement in policy["Statement"]:
        if (arns := statement["Resource"]) != "*":
            arns = [arns] if isinstance(arns, str) else arns
            statement["Resource"] = [{"Fn::Sub": arn} for arn in arns]
    return policy


def _resource(kind: str, **properties: object) -> dict[str, object]:
    return {"Type": f"AWS::IAM::{kind}", "Properties": properties}


def terraform() -> str:
    """Return a Terraform file that creates the IAM resources for jobs."""
    machine, role = quoted(names.MACHINE), "aws_iam_role.skynomad_machine.name"
    return "\n".join(
        [
            block('variable "airflow_role"', description=quoted(_AIRFLOW_ROLE), default='""'),
            block('variable "create_spot_role"', description=quoted(_SPOT_ROLE), default="true"),
            'data "aws_partition" "skynomad" {}\n',
            block(
                'resource "aws_iam_role" "skynomad_machine"',
                name=machine,
                assume_role_policy=_heredoc("machine-trust.json"),
            ),
            block(
                'resource "aws_iam_role_policy" "skynomad_machine"',
                name=quoted(names.MACHINE_POLICY),
                role=role,
                policy=_heredoc("machine-policy.json"),
            ),
            block(
                'resource "aws_iam_instance_profile" "skynomad_machine"', name=machine, role=role
            ),
            block(
                'resource "aws_iam_policy" "skynomad_airflow"',
                name=quoted(names.AIRFLOW_POLICY),
                policy=_heredoc("airflow-policy.json"),
            ),
            block(
                'resource "aws_iam_role_policy_attachment" "skynomad_airflow"',
                count='var.airflow_role == "" ? 0 : 1',
                role="var.airflow_role",
                policy_arn="aws_iam_policy.skynomad_airflow.arn",
            ),
            block(
                'resource "aws_iam_service_linked_role" "skynomad_spot"',
                count="var.create_spot_role ? 1 : 0",
                aws_service_name=quoted(names.SPOT_SERVICE),
            ),
        ]
    )


def _heredoc(name: str) -> str:
    text = escaped(json.dumps(names.document(name), indent=2))
    text = text.replace('"arn:aws:', '"arn:${data.aws_partition.skynomad.partition}:')
    return f"<<-JSON\n{textwrap.indent(text, '    ')}\n  JSON"
