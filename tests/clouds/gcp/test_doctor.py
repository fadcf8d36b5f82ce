import pytest

from airflow_skynomad.clouds.finding import Health
from airflow_skynomad.clouds.gcp import permissions
from airflow_skynomad.clouds.gcp.doctor import diagnose
from airflow_skynomad.clouds.gcp.setup.resources import document
from airflow_skynomad.clouds.interface import JobTag

ACCOUNT = "machines@test-project.iam.gserviceaccount.com"


def test_a_sound_placement_passes_and_nothing_is_created(gcp, connect):
    gcp.user_bucket("mine")
    cloud = connect(service_account=ACCOUNT, buckets={"us-central1": "mine"})
    findings = list(diagnose(cloud, num_nodes=2))
    assert [finding for finding in findings if finding.health is not Health.OK] == []
    assert len({finding.check for finding in findings}) == 7
    assert (list(gcp.storage.buckets), gcp.scripts) == (["mine"], [])


def test_each_fault_is_found_with_its_fix(gcp, connect):
    gcp.denied |= {"compute.instances.delete", "iam.serviceAccounts.actAs"}
    gcp.engine.firewalls, gcp.engine.quotas["NVIDIA_L4_GPUS"] = [], 1
    gcp.billing.missing.add("G2 Instance Ram")
    cloud = connect(
        "us-east1", machine_image="nothing", external_ip=False, buckets={"us-east1": "absent"}
    )
    faults = [finding for finding in diagnose(cloud, 2) if finding.health is not Health.OK]
    expected = [
        "lacks compute.instances.delete",
        "cannot be launched as",
        "absent does not exist",
        "NVIDIA_L4_GPUS has a limit of 1. A launch takes 2",
        "images/nothing does not exist",
        "can reach nothing",
        "no firewall rule",
        "no spot price for G2 Ram",
    ]
    for fault, words in zip(faults, expected, strict=True):
        assert words in fault.detail
        assert fault.fix


@pytest.mark.parametrize("machine_type", ["a3-ultragpu-8g", "a4-highgpu-8g", "a4x-highgpu-4g"])
async def test_a_given_on_demand_price_is_offered_with_a_warning(connect, machine_type):
    cloud = connect("us-east1", machine_type=machine_type, spot_price=30, on_demand_price=90)
    assert {quote.usd_per_hour for quote in await cloud.quotes(JobTag("j", 0.0))} == {30, 90}
    [warning] = [f for f in diagnose(cloud) if f.check == "prices" and f.health is not Health.OK]
    assert "does not offer to every project" in warning.detail


def test_a_rejected_key_is_the_only_finding(gcp, connect):
    gcp.fail("/token", 400, "invalid_grant")
    assert [(f.check, f.health) for f in diagnose(connect())] == [("credentials", Health.PROBLEM)]


def test_the_documented_role_has_what_the_doctor_asks_for():
    role = document("airflow-role.yaml")
    needed = {*permissions.ON_PROJECT, *permissions.ON_BUCKET, permissions.FOR_SCORES}
    needed |= {*permissions.FOR_CONSOLES, *permissions.FOR_GANGS, *permissions.FOR_FLEX_START}
    assert needed <= set(role["includedPermissions"])
