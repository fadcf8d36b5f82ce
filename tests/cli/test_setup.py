import json
import re

import pytest
from cfnlint import api as cfn_lint

from airflow_skynomad.cli import main
from airflow_skynomad.clouds.aws.setup.resources import document
from airflow_skynomad.clouds.gcp.machine_account import machine_account
from airflow_skynomad.clouds.gcp.setup.resources import document as gcp_document
from airflow_skynomad.connections import connect_cloud
from tests.fakes.aws.wire import AwsError, as_xml
from tests.fakes.gcp import PROJECT


@pytest.fixture
def setup(capsys, monkeypatch):
    # The command would leave these changed.
    monkeypatch.setenv("_AIRFLOW_PROCESS_CONTEXT", "server")
    monkeypatch.setenv("AIRFLOW__LOGGING__LOGGING_LEVEL", "ERROR")

    def run(*arguments, code=0):
        assert main(["setup", *arguments]) == code
        return capsys.readouterr()[bool(code)]

    return run


def verbs(printed):
    return [line.split()[0] for line in printed.splitlines() if line.startswith("  ")]


def test_aws_is_shown_then_made_once_and_mended(aws, setup, monkeypatch):
    aws.empty_iam()
    monkeypatch.setenv("AIRFLOW_CONN_AWS_DEFAULT", aws.env["AIRFLOW_CONN_AWS_DEFAULT"])
    iam = aws.client("iam")
    assert verbs(setup("aws")) == ["create"] * 6
    assert iam.list_roles()["Roles"] == []
    assert verbs(setup("aws", "--apply")) == ["created"] * 6
    assert verbs(setup("aws", "--apply")) == ["ok"] * 6
    [attached] = iam.list_attached_user_policies(UserName="airflow")["AttachedPolicies"]

    older = document("airflow-policy.json")
    del older["Statement"][1:]
    for _ in range(4):  # As many versions as a policy may have.
        iam.create_policy_version(
            PolicyArn=attached["PolicyArn"], PolicyDocument=json.dumps(older), SetAsDefault=True
        )
    assert verbs(setup("aws", "--apply")) == ["ok"] * 3 + ["updated", "ok", "ok"]
    assert verbs(setup("aws")) == ["ok"] * 6


@pytest.fixture
def signed_in_as(aws):
    """Makes STS say that the connection is this ARN, in an account with an empty IAM."""

    def sign_in(arn, region=None):
        def identity(call, serve):
            if call.action != "sts:GetCallerIdentity":
                return None
            if region not in (None, call.region):
                raise AwsError("InvalidClientTokenId", 403)
            return as_xml(GetCallerIdentityResult={"Arn": arn, "Account": arn.split(":")[4]})

        aws.layer.faults.append(identity)
        return aws.client("iam")

    aws.empty_iam()
    return sign_in


def test_an_identity_center_login_gets_all_but_the_attachment_and_is_told_how(
    aws, setup, signed_in_as
):
    role = "AWSReservedSSO_Data_Science_0123456789abcdef"
    iam = signed_in_as(f"arn:aws:sts::123456789012:assumed-role/{role}/ada@example.com")
    path = "/aws-reserved/sso.amazonaws.com/"
    iam.create_role(RoleName=role, Path=path, AssumeRolePolicyDocument="{}")
    assert "only you can add it, to the Identity Center permission set Data_Science" in setup("aws")
    said = setup("aws", "--apply", code=2)
    assert "add skynomad-airflow to the permission set Data_Science" in said
    assert ("--conn-id" in said, aws.calls("iam:AttachRolePolicy")) == (False, [])
    assert verbs(setup("aws")) == ["ok"] * 5 + ["create"]
    policy = "arn:aws:iam::123456789012:policy/skynomad-airflow"
    iam.attach_role_policy(RoleName=role, PolicyArn=policy)  # As Identity Center then does.
    assert verbs(setup("aws", "--apply")) == ["ok"] * 6


def test_the_policy_goes_to_the_identity_that_was_named_or_to_none(aws, setup, signed_in_as):
    iam = signed_in_as("arn:aws:iam::123456789012:user/airflow")
    iam.create_role(RoleName="worker", Path="/data/", AssumeRolePolicyDocument="{}")

    def apply(arn, code):
        return setup("aws", "--apply", "--airflow-identity", arn, code=code)

    for elsewhere in ("arn:aws:iam::999999999999", "arn:aws-cn:iam::123456789012"):
        assert "not in the connection's account" in apply(f"{elsewhere}:role/data/worker", 2)
    for wrong in ("role/worker", "worker", "arn:aws:iam::123456789012:root"):
        assert "is no IAM user or role" in apply(wrong, 2)
    assert iam.list_policies(Scope="Local")["Policies"] == []
    assert "there is no role typo" in apply("arn:aws:iam::123456789012:role/typo", 2)
    apply("arn:aws:iam::123456789012:role/data/worker", 0)
    [attached] = iam.list_attached_role_policies(RoleName="worker")["AttachedPolicies"]
    assert attached["PolicyName"] == "skynomad-airflow"


@pytest.mark.parametrize("told_by", ["the flag", "the connection"])
def test_govcloud_gets_policies_for_its_own_partition(
    aws, setup, signed_in_as, monkeypatch, told_by
):
    region = "us-gov-west-1"
    signed_in_as("arn:aws-us-gov:iam::123456789012:user/airflow", region)
    iam, flags = aws.client("iam", region), ["--region", region]
    iam.create_user(UserName="airflow")
    if told_by == "the flag":
        assert "For GovCloud or China, give --region." in setup("aws", code=1)
    else:
        monkeypatch.setenv("AIRFLOW_CONN_AWS_DEFAULT", aws.connection(region_name=region))
        flags = []
    assert verbs(setup("aws", "--apply", *flags)) == ["created"] * 6
    assert verbs(setup("aws", *flags)) == ["ok"] * 6
    made = [*aws.calls("iam:CreatePolicy"), *aws.calls("iam:PutRolePolicy")]
    partitions = [set(re.findall(r"arn:([^:]+):", call.params["PolicyDocument"])) for call in made]
    assert partitions == [{"aws-us-gov"}] * 2


@pytest.mark.parametrize("form", ["terraform", "cloudformation"])
def test_a_template_names_no_partition(setup, form):
    assert set(re.findall(r"arn:(\$\{.*?\}|[^:]+):", setup("aws", "--format", form))) == {
        "${AWS::Partition}"
        if form == "cloudformation"
        else "${data.aws_partition.skynomad.partition}"
    }


def test_gcp_is_shown_then_made_once_and_keeps_what_was_granted(gcp, setup):
    theirs = {"role": "roles/owner", "members": ["user:someone@example.com"]}
    gcp.iam.policies[f"projects/{PROJECT}"] = {"etag": "7", "bindings": [theirs]}
    assert (verbs(setup("gcp")), gcp.iam.writes) == (["create"] * 8, [])
    assert verbs(setup("gcp", "--apply")) == ["created"] * 8
    gcp.iam.writes.clear()
    assert (verbs(setup("gcp", "--apply")), gcp.iam.writes) == (["ok"] * 8, [])
    assert theirs in gcp.iam.policies[f"projects/{PROJECT}"]["bindings"]
    cloud = connect_cloud(gcp.placement())
    assert machine_account(cloud.clients(), cloud.placement).email.startswith("skynomad-machine@")


def test_gcp_is_set_up_without_a_permission_that_no_custom_role_can_hold(gcp, setup):
    gcp.iam.unsupported = {"compute.advice.capacity"}
    gcp.callers_project, gcp.disabled_apis["admin"] = "admin", {"iam", "cloudresourcemanager"}
    assert "It lacks compute.advice.capacity" in setup("gcp", "--apply")
    role = gcp.iam.resources[f"projects/{PROJECT}/roles/skynomadAirflow"]
    wanted = set(gcp_document("airflow-role.yaml")["includedPermissions"])
    assert set(role["includedPermissions"]) == wanted - gcp.iam.unsupported
    assert verbs(setup("gcp")) == ["ok"] * 8
    gcp.iam.unsupported = set()
    assert verbs(setup("gcp", "--apply")).count("updated") == 1
    assert set(role["includedPermissions"]) == wanted


def test_a_connection_that_may_not_change_iam_is_told_what_to_do(gcp, setup):
    gcp.fail("POST .*/roles", 403, "forbidden")
    said = setup("gcp", "--apply", code=1)
    assert "Could not create: Role skynomadAirflow" in said
    assert "--conn-id" in said


def test_the_cloudformation_template_is_clean(setup):
    template = setup("aws", "--format", "cloudformation")
    assert cfn_lint.lint(template, regions=["us-east-1"]) == []
    assert all(
        action in template
        for each in document("airflow-policy.json")["Statement"]
        for action in each["Action"]
    )


def test_terraform_grants_what_the_policies_do(setup):
    aws, gcp = (setup(cloud, "--format", "terraform") for cloud in ("aws", "gcp"))
    for caller in ("airflow", "machine"):
        actions = [
            a for each in document(f"{caller}-policy.json")["Statement"] for a in each["Action"]
        ]
        assert [each for each in actions if f'"{each}"' not in aws] == []
        permissions = gcp_document(f"{caller}-role.yaml")["includedPermissions"]
        assert [each for each in permissions if f'"{each}"' not in gcp] == []
