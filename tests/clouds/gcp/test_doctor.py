from airflow_skynomad.admin.setup.resources import document
from airflow_skynomad.clouds.finding import Health
from airflow_skynomad.clouds.gcp import permissions
from airflow_skynomad.clouds.gcp.doctor import diagnose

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
        "on-demand needs 2 NVIDIA_L4_GPUS: 1 of 1 free",
        "images/nothing does not exist",
        "can reach nothing",
        "no firewall rule",
        "no spot price for G2 Ram",
    ]
    for fault, words in zip(faults, expected, strict=True):
        assert words in fault.detail
        assert fault.fix


def test_flex_start_needs_the_preemptible_quota_that_spot_can_do_without(gcp, connect):
    def faults():
        findings = diagnose(connect("us-east1", flex_start=True))
        return [f.detail for f in findings if f.check == "quota" and f.health is not Health.OK]

    assert faults() == []
    gcp.engine.quotas["PREEMPTIBLE_NVIDIA_L4_GPUS"] = 0
    assert faults() == ["flex-start needs 1 PREEMPTIBLE_NVIDIA_L4_GPUS, and none could be found"]


def test_a_rejected_key_is_the_only_finding(gcp, connect):
    gcp.fail("/token", 400, "invalid_grant")
    assert [(f.check, f.health) for f in diagnose(connect())] == [("credentials", Health.PROBLEM)]


def test_the_documented_role_has_what_the_doctor_asks_for():
    role = document("airflow-role.yaml")
    needed = {*permissions.ON_PROJECT, *permissions.ON_BUCKET, permissions.FOR_SCORES}
    needed |= {*permissions.FOR_CONSOLES, *permissions.FOR_GANGS}
    assert needed <= set(role["includedPermissions"])
