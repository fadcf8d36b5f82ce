"""Whole jobs on the emulator, and the shipped policies held against the calls that they make."""

import asyncio
from dataclasses import replace

import pytest

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.aws import machine_types
from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.aws.doctor import diagnose
from airflow_skynomad.clouds.aws.setup.resources import document
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from airflow_skynomad.scheduler.storage.buckets import real_world
from tests.fakes.aws.wire import AwsError
from tests.iam.evaluator import denied
from tests.iam.requests import ACCOUNT, Request, requests_of

AIRFLOW, MACHINE = document("airflow-policy.json"), document("machine-policy.json")

# The first machine adds up 1 to 50 and waits for its end. Only its checkpoint lets another finish.
SUM = """
cd "$SKYNOMAD_CHECKPOINT_DIR"
if [ -f half ]; then
  echo "$(( $(cat half) + $(seq -s+ 51 100) )) in $(cat "$1"/*)" > "$SKYNOMAD_OUTPUT_DIR/sum"
else
  trap 'echo $(( $(seq -s+ 1 50) )) > half; touch "$SKYNOMAD_COMMIT_FILE"; exit' TERM
  cp "$SKYNOMAD_INPUT_DIR/data/words" "$1/started"; sleep 600 & wait
fi
"""


async def preempt_and_move(aws, cloud, tmp_path):
    aws.set_spot_price("us-east-2", 1.5)
    world, signs = real_world([cloud], {"token": "hush"}.get), tmp_path / "signs"
    signs.mkdir()
    output_url = f"{aws.user_bucket('results', 'eu-central-1')}/sums"
    lake = aws.user_bucket("lake")
    aws.client("s3").put_object(Bucket="lake", Key="words", Body=b"words")
    program = Program(("bash", "-c", SUM, "-", str(signs)))
    spec = JobSpec(program, 3600.0, cold_start_seconds=5.0, poll_seconds=0.5, output_url=output_url)
    spec = replace(spec, policy="paper")  # It probes, which takes one more kind of call.
    spec = replace(spec, inputs={"data": lake}, secrets={"TOKEN": "token"})
    ticket = await api.submit(
        world,
        JobId("test", "dag", "run", "sum"),
        spec,
        deadline=lambda now: Deadline(now + 4800, "the test"),
        attempt=Try(),
    )
    async with asyncio.timeout(120):
        driver = asyncio.create_task(api.drive(world, ticket))
        while not ((signs / "started").exists() or driver.done()):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
        aws.set_capacity("us-west-2", False)
        aws.preempt(notice_seconds=20.0)
        outcome = await driver

    assert outcome.result is Result.SUCCEEDED, outcome.message
    assert cloud.open(output_url).get("sum") == b"5050 in words\n"
    assert (outcome.summary["preemptions"], outcome.summary["migrations"]) == (1, 1)
    assert aws.alive == set()
    assert list(cloud.store(cloud.regions[1]).list("jobs/")) == []


async def test_a_job_moves_and_delivers_behind_an_endpoint_that_copies_from_no_other_region(
    aws, cloud, tmp_path
):
    refused_in = set()

    def endpoint(call, serve):
        if "x-amz-copy-source" in call.request.headers:
            refused_in.add(call.bucket == "results")
            raise AwsError(
                "AccessDenied", 403, "VPC endpoints do not support cross-region requests"
            )

    aws.layer.faults.append(endpoint)
    await preempt_and_move(aws, cloud, tmp_path)
    assert refused_in == {False, True}  # The checkpoint, and the results.


def allowing(*actions, on):
    statement = {"Effect": "Allow", "Action": actions, "Resource": [on, f"{on}/*"]}
    return {"Version": "2012-10-17", "Statement": [statement]}


def granted(policy):
    return {action for each in policy["Statement"] for action in each["Action"]}


async def use_every_option(aws, private, request_for, job):
    """Make the calls that a plain job does not."""
    aws.set_capacity("us-west-2", True)
    aws.layer.boots, aws.layer.keys.default = False, "alias/company"
    on_interfaces = {"ResourceType": "network-interface", "Tags": [{"Key": "team", "Value": "ml"}]}
    volume = aws.client("ec2").create_volume(AvailabilityZone="us-west-2a", Size=1)["VolumeId"]
    snapshot = aws.client("ec2").create_snapshot(VolumeId=volume)["SnapshotId"]
    data = {"DeviceName": "/dev/sdf", "Ebs": {"SnapshotId": snapshot}}
    aws.layer.templates["company"] = [
        {"TagSpecifications": [on_interfaces], "BlockDeviceMappings": [data]}
    ]
    options = {"LaunchTemplate": {"LaunchTemplateName": "company"}, "KeyName": "ops"}
    shared_group = "arn:aws:ec2:us-west-2:999999999999:placement-group/theirs"
    aws.layer.reservations.shared_groups[shared_group] = "pg-1"
    plain, block = "cr-0123456789abcdef0", "cr-0123456789abcdef1"
    aws.reserve(plain, "us-west-2a", instanceType="g6.12xlarge", placementGroupArn=shared_group)
    aws.reserve(block, "us-west-2a", kind="capacity-block", instanceType="g6.12xlarge")
    placement = aws.placement(
        ["us-west-2"],
        instance_type="g6.12xlarge",
        launch_options=options,
        reservations=[plain, block],
        capacity_scores=True,
        tags={"team": "ml"},
        **private,
    )
    cloud = connect(placement)
    [region] = cloud.regions
    reserved = [quote.capacity for quote in await cloud.quotes(job) if quote.capacity]
    for token, capacity in zip("ab", reserved, strict=True):
        request = request_for(cloud, token, mode=Mode.ON_DEMAND, boots=True)
        await cloud.launch(replace(request, capacity=capacity))
    await cloud.launch(gang := request_for(cloud, "c", nodes=2, boots=True))
    await cloud.console(region, gang.token)
    versioned = {"Status": "Enabled"}
    bucket = cloud.store(region).url.split("/")[2]
    aws.client("s3").put_bucket_versioning(Bucket=bucket, VersioningConfiguration=versioned)
    cloud.store(region).put("jobs/secrets", b"")
    cloud.store(region).purge("jobs/secrets")
    list(diagnose(cloud, 2))
    machine_types.all_regions(cloud.account, region.name)
    calls.reset()  # A new triggerer knows no IDs, and an outage fails the listing.
    aws.layer.disrupted_zones.add("us-west-2b")
    await connect(placement).terminate(region, gang.token)


async def test_the_policies_allow_every_call_of_a_job_and_of_each_option_and_little_else(
    aws, cloud, tmp_path, private, request_for, job
):
    await preempt_and_move(aws, cloud, tmp_path)
    assert aws.calls("ec2:GetSpotPlacementScores") == []
    await use_every_option(aws, private, request_for, job)
    of_airflow, of_machines = requests_of(aws, "airflow"), requests_of(aws, "machine")
    # These two are what the manual says to add for inputs= and output_url=.
    inputs = allowing("s3:ListBucket", "s3:GetObject", on="arn:aws:s3:::lake")
    writing = ("s3:PutObject", "s3:GetObject", "s3:DeleteObject")
    outputs = allowing("s3:ListBucket", *writing, on="arn:aws:s3:::results")
    assert denied(of_airflow, AIRFLOW, inputs, outputs) == set()
    assert denied(of_machines, MACHINE) == set()

    # Only a failed upload aborts, and a machine deletes only checkpoints that it has replaced.
    abort = {"s3:AbortMultipartUpload"}
    assert granted(AIRFLOW) - {each.action for each in of_airflow} == abort
    unused = granted(MACHINE) - {each.action for each in of_machines}
    assert {each for each in unused if not each.startswith("ecr:")} <= abort | {"s3:DeleteObject"}

    for statement in AIRFLOW["Statement"]:  # The check can fail, and no statement is idle.
        rest = [each for each in AIRFLOW["Statement"] if each is not statement]
        needing = {each for each in of_airflow if each.action in statement["Action"]}
        assert denied(needing, AIRFLOW | {"Statement": rest}, inputs, outputs), statement["Sid"]


@pytest.mark.heavy
def test_the_policies_keep_others_machines_roles_keys_and_data_out_of_reach():
    instance = f"arn:aws:ec2:us-west-2:{ACCOUNT}:instance/i-1"
    to_ec2 = (("iam:PassedToService", "ec2.amazonaws.com"),)
    of_either = {
        Request("ec2:TerminateInstances", instance),
        Request("ec2:RunInstances", instance),
        Request("ec2:CreateTags", instance, (("aws:RequestTag/skynomad-job", "mine"),)),
        Request("iam:PassRole", f"arn:aws:iam::{ACCOUNT}:role/admin", to_ec2),
        Request("kms:Decrypt", f"arn:aws:kms:us-west-2:{ACCOUNT}:key/1"),
        Request("s3:GetObject", "arn:aws:s3:::payroll/2026.csv"),
        Request(
            "s3:PutObject",
            "arn:aws:s3:::skynomad-squatted/jobs/a",
            (("aws:ResourceAccount", "999999999999"),),
        ),
    }
    assert denied(of_either, AIRFLOW) == of_either
    of_machines = of_either | {Request("s3:PutObject", "arn:aws:s3:::skynomad-1-us-west-2/agent/a")}
    assert denied(of_machines, MACHINE) == of_machines
