"""A whole job on the emulator, and the documented policies held against the calls it makes."""

import asyncio
from dataclasses import replace
from fnmatch import fnmatchcase

from airflow_skynomad.admin.setup.resources import document
from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.clouds.aws import machine_types
from airflow_skynomad.clouds.aws.doctor import diagnose
from airflow_skynomad.connections.aws import connect
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Deadline, JobId, JobSpec, Result, Try
from airflow_skynomad.scheduler.storage.buckets import real_world
from tests.fakes.aws.wire import AwsError

# The first machine adds up 1 to 50 and waits for its end. Only its checkpoint lets another finish.
SUM = """
cd "$SKYNOMAD_CHECKPOINT_DIR"
if [ -f half ]; then
  echo "$(( $(cat half) + $(seq -s+ 51 100) )) in $(cat "$1"/*)" > "$SKYNOMAD_OUTPUT_DIR/sum"
else
  trap 'echo $(( $(seq -s+ 1 50) )) > half; touch "$SKYNOMAD_COMMIT_FILE"; exit' TERM
  echo words > "$1/started"; sleep 600 & wait
fi
"""


def hold_against_policy(aws, caller):
    """The calls that the policy does not allow, and what it allows that was never called."""
    statements = document(f"{caller}-policy.json")["Statement"]
    grants = {
        (action, resource)
        for each in statements
        for action in each["Action"]
        for resource in (
            each["Resource"] if isinstance(each["Resource"], list) else [each["Resource"]]
        )
    }
    made = {
        (call.action, arn)
        for call in aws.layer.calls
        if call.caller == caller and call.service != "sts" and call.bucket != "results"
        for arn in call.s3_arns or [None]
    }
    denied = {
        (action, arn)
        for action, arn in made
        if not any(a == action and (not arn or fnmatchcase(arn, r)) for a, r in grants)
    }
    return denied, {action for action, _ in grants} - {action for action, _ in made}


async def preempt_and_move(aws, cloud, tmp_path):
    aws.set_spot_price("us-east-2", 1.5)
    world, signs = real_world([cloud], {}.get), tmp_path / "signs"
    signs.mkdir()
    output_url = f"{aws.user_bucket('results', 'eu-central-1')}/sums"
    program = Program(("bash", "-c", SUM, "-", str(signs)))
    spec = JobSpec(program, 3600.0, cold_start_seconds=5.0, poll_seconds=0.5, output_url=output_url)
    spec = replace(spec, policy="paper")  # It probes, which takes one more kind of call.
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


async def test_a_job_survives_a_preemption_and_a_move_within_the_documented_policies(
    aws, cloud, tmp_path
):
    await preempt_and_move(aws, cloud, tmp_path)
    assert aws.calls("ec2:GetSpotPlacementScores") == []
    list(diagnose(connect(aws.placement(capacity_scores=True))))
    cloud.reservations("us-west-2")
    machine_types.all_regions(cloud.account, "us-west-2")
    # Only a failed upload aborts. The others are checked by AWS as part of a launch or a pull.
    abort = {"s3:AbortMultipartUpload"}
    denied, unused = hold_against_policy(aws, "airflow")
    assert denied == set()
    # For a slow boot, a gang, a private subnet and a versioned bucket, which other tests have.
    optional = {"ec2:GetConsoleOutput", "ec2:CreatePlacementGroup", "ec2:DescribeVpcEndpoints"}
    optional |= {"s3:ListBucketVersions", "s3:DeleteObjectVersion"}
    assert unused - optional == abort | {"ec2:CreateTags", "iam:PassRole"}
    denied, unused = hold_against_policy(aws, "machine")
    assert denied == set()
    # It deletes only checkpoints that newer ones have replaced.
    assert {a for a in unused if not a.startswith("ecr:")} <= abort | {"s3:DeleteObject"}
