"""What goes wrong on a new account's first machines, as whole jobs on both emulators."""

import asyncio
import json
import logging

import pytest

from airflow_skynomad.agent.protocol import Mailbox
from airflow_skynomad.clouds import boot
from airflow_skynomad.connections import connect
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.observe import boots, machines
from tests.clouds import jobs
from tests.fakes.boot import nvidia_smi

NO_DRIVER = 'echo "NVIDIA-SMI has failed because it couldn\'t communicate with the NVIDIA driver."'


class Account:
    def __init__(self, fake, is_aws):
        self.fake, self.is_aws = fake, is_aws
        self.region = fake.placement().regions[0]
        self.zones = [self.region + ("" if is_aws else "-") + letter for letter in "ab"]
        self.drivers = (fake.layer if is_aws else fake.engine).drivers

    def placement(self, zones=2, **overrides):
        return self.fake.placement([self.region], zones=self.zones[:zones], **overrides)

    def deny_the_bucket(self, action="s3:GetObject"):
        if self.is_aws:
            self.fake.layer.denied_to_machines.add(action)
        else:
            self.fake.deny_machines_their_bucket()


@pytest.fixture(params=["aws", "gcp"])
def account(request, caplog):
    caplog.set_level(logging.INFO, "airflow_skynomad")
    return Account(request.getfixturevalue(request.param), request.param == "aws")


@pytest.fixture
def _one_brief_try(monkeypatch):
    monkeypatch.setattr(boot, "PAUSES", "0")
    monkeypatch.setattr(boots, "LEAST_FAULTS", 1)
    monkeypatch.setattr(machines, "LEAST_QUIET_SECONDS", 1.0)


async def test_a_machine_with_a_faulty_gpu_is_replaced_before_the_job_runs(account, caplog):
    kind = (
        {"instance_type": "g5.12xlarge"} if account.is_aws else {"machine_type": "g2-standard-48"}
    )
    account.drivers[account.zones[0]] = nvidia_smi(3) + "echo Unable to determine the device handle"
    outcome = await jobs.run([account.placement(**kind)], "echo the job runs")
    assert outcome.result is Result.SUCCEEDED, outcome.message
    assert "only 3 of its 4 GPUs work (Unable to determine the device handle)" in caplog.text
    assert "GPUs: 4 x NVIDIA L4." in caplog.text
    assert (caplog.text.count("| the job runs"), len(account.fake.launched)) == (1, 2)


async def test_an_image_without_a_driver_fails_the_task_after_one_launch(account):
    account.drivers.update(dict.fromkeys(account.zones, NO_DRIVER))
    outcome = await jobs.run([account.placement()], "true")
    assert "its image cannot drive its GPUs (NVIDIA-SMI has failed" in outcome.message
    assert (len(account.fake.launched), account.fake.alive) == (1, set())


async def test_an_unfit_image_leaves_the_other_placement_to_run_the_job(aws):
    aws.layer.drivers["g5.xlarge"] = None
    dearer = aws.placement(["us-west-2"], instance_type="g6.xlarge", spot_price=2)
    assert (await jobs.run([aws.placement(), dearer], "true")).result is Result.SUCCEEDED
    kinds = [call.params["InstanceType"] for call in aws.calls("ec2:RunInstances")]
    assert kinds == ["g5.xlarge", "g6.xlarge"]


async def test_a_setup_may_install_the_driver(aws):
    aws.layer.drivers["g5.xlarge"] = None
    setup = "printf '#!/bin/sh\\necho GPU 0: A10G' > ~/bin/nvidia-smi; chmod +x ~/bin/*"
    outcome = await jobs.run([aws.placement()], "true", program={"setup": ("bash", "-c", setup)})
    assert (outcome.result, len(aws.launched)) == (Result.SUCCEEDED, 1)


@pytest.mark.usefixtures("_one_brief_try")
async def test_the_error_quotes_a_denial_of_the_bucket(account):
    account.deny_the_bucket("s3:PutObject")
    outcome = await jobs.run([account.placement(zones=1)], "true")
    denial = "may not perform s3:PutObject" if account.is_aws else "storage.objects.get access"
    assert denial in outcome.message
    assert account.fake.alive == set()


@pytest.mark.usefixtures("_one_brief_try")
async def test_without_the_right_to_read_consoles_a_failed_boot_still_fails_the_task(
    account, caplog, monkeypatch
):
    monkeypatch.setattr(boot, "LEAST_LINGER_SECONDS", 3)
    account.deny_the_bucket()
    if account.is_aws:
        account.fake.fail("ec2:GetConsoleOutput", "UnauthorizedOperation", 403)
    else:
        account.fake.fail("/serialPort", 403, "forbidden")
    outcome = await jobs.run([account.placement(zones=1)], "true")
    assert "it ended by itself" in outcome.message
    assert (caplog.text.count("cannot say why"), account.fake.alive) == (1, set())


async def test_ec2s_own_reason_is_given_and_its_zone_is_left(aws, caplog):
    aws.layer.stillborn["us-west-2a"] = "Client.InvalidKMSKey.InvalidState"
    aws.layer.stillborn["us-west-2b"] = "Server.InsufficientInstanceCapacity"
    async with jobs.running([aws.placement(["us-west-2"])], "true") as job:
        assert (await job.outcome()).result is Result.SUCCEEDED
        faults = (await job.journal()).boot_faults.values()
    assert "in us-west-2a: Client.InvalidKMSKey.InvalidState" in caplog.text
    assert (len(aws.launched), [fault.count for fault in faults]) == (3, [1, 0])


async def test_ec2_is_left_to_end_a_machine_in_its_first_hour(aws, caplog):
    caplog.set_level(logging.INFO, "airflow_skynomad")
    async with jobs.running([aws.placement()], "echo ready; sleep 100") as job:
        await job.until(lambda: "| ready" in caplog.text)
        aws.preempt(notice_seconds=6)
        await job.until(lambda: "is not billed" in caplog.text)
        while not (past := (await job.journal()).past):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        assert past[0].usd == 0
    assert aws.layer.nodes[0].instance.state_reason.code == "Server.SpotInstanceTermination"


async def test_maintenance_of_an_on_demand_machine_gets_a_last_save(gcp, caplog):
    caplog.set_level(logging.INFO, "airflow_skynomad")
    command = """cd $SKYNOMAD_CHECKPOINT_DIR; [ -e saved ] && exit
    trap 'echo 1 > saved; exit' TERM; echo ready; sleep 100 & wait"""
    async with jobs.running([gcp.placement()], command, policy="on-demand") as job:
        await job.until(lambda: "| ready" in caplog.text)
        [node] = gcp.engine.nodes.values()
        node.maintenance = "TERMINATE_ON_HOST_MAINTENANCE"
        assert (await job.outcome()).result is Result.SUCCEEDED
    assert len(gcp.launched) == 2


async def test_the_job_is_given_the_proxy_and_the_package_index(account):
    placement = account.placement(
        proxy="http://127.0.0.1:9", no_proxy=[".corp"], package_index="http://127.0.0.1:9/simple"
    )
    command = 'echo $https_proxy ${NO_PROXY##*,} $PIP_INDEX_URL > "$SKYNOMAD_OUTPUT_DIR/seen"'
    async with jobs.running([placement], command) as job:
        seen = job.result(await job.outcome(), "seen")
    assert seen == "http://127.0.0.1:9 .corp http://127.0.0.1:9/simple"


async def secrets_after_their_launch(placement):
    world, mailbox = connect([placement]), Mailbox("jobs/j/0/", 1)
    store = world.fleet.clouds[0].store(world.fleet.home)
    for _ in range(2):
        store.put(mailbox.secrets, json.dumps({"TOKEN": "hunter2"}).encode())
    await world.channel.seal(world.fleet.home, mailbox)
    return store, mailbox.secrets


@pytest.mark.parametrize("may_list_versions", [True, False])
async def test_no_version_of_a_secret_stays_in_s3_or_the_log_says_so(
    aws, caplog, may_list_versions
):
    s3, on = aws.client("s3"), {"Status": "Enabled"}
    aws.user_bucket("kept")
    s3.put_bucket_versioning(Bucket="kept", VersioningConfiguration=on)
    aws.fail("s3:ListBucketVersions", "AccessDenied", 403, times=not may_list_versions)
    store, key = await secrets_after_their_launch(aws.placement(buckets={"us-west-2": "kept"}))
    left = s3.list_object_versions(Bucket="kept", Prefix=key).get("Versions", [])
    assert (store.read(key), len(left)) == (None, 0 if may_list_versions else 2)
    assert ("secrets stay in the old versions" in caplog.text) is not may_list_versions


async def test_no_version_of_a_secret_stays_in_cloud_storage(gcp):
    gcp.storage.create("kept", "us-central1", versioning={"enabled": True})
    store, key = await secrets_after_their_launch(gcp.placement(buckets={"us-central1": "kept"}))
    for _ in range(2):
        store.put("other", b"")
    names = [blob.name for blob in store._client.list_blobs("kept", versions=True)]
    assert (names.count(key), names.count("other")) == (0, 2)
