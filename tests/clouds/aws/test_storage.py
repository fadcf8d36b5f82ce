"""What is particular to S3. The contract of `Store` is tested with the other stores."""

import os
from urllib.parse import parse_qs, urlsplit
from urllib.request import urlopen

import boto3
import pytest
from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints import s3
from airflow_skynomad.checkpoints.store import Conflict, Missing
from airflow_skynomad.clouds.aws.connection import connect
from airflow_skynomad.clouds.interface import Refused
from airflow_skynomad.errors import BadArgument
from tests.fakes.aws.wire import as_xml

OURS = "skynomad-123456789012-us-west-2"


def test_our_buckets_are_private_regional_and_drop_unfinished_uploads(aws):
    cloud, client = connect(aws.placement(["us-west-2", "us-east-1"])), aws.client("s3")
    aws.fail("s3:CreateBucket", "BucketAlreadyOwnedByYou", 409, times=1, after_doing=True)
    urls = [cloud.store(region).url for region in cloud.regions]
    assert urls[0] == f"s3://{OURS}"
    assert [cloud.locate(url) for url in urls] == cloud.regions
    blocks = client.get_public_access_block(Bucket=OURS)["PublicAccessBlockConfiguration"]
    assert list(blocks.values()) == [True] * 4
    (rule,) = client.get_bucket_lifecycle_configuration(Bucket=OURS)["Rules"]
    assert rule["AbortIncompleteMultipartUpload"] == {"DaysAfterInitiation": 1}


def test_someone_elses_bucket_is_never_used(aws, cloud):
    store = cloud.store(cloud.regions[0])
    aws.layer.foreign_buckets |= {OURS, "skynomad-123456789012-us-east-2"}
    with pytest.raises(ClientError, match="AccessDenied"):
        store.put("journal", b"")
    with pytest.raises(Refused, match="not a bucket of account 123456789012"):
        cloud.store(cloud.regions[1])


def test_a_users_bucket_must_exist_in_its_region(aws):
    aws.user_bucket("mine", "eu-west-1")
    cloud = connect(aws.placement(buckets={"us-west-2": "mine", "us-east-2": "typo"}))
    for region, words in zip(cloud.regions, ["is in eu-west-1", "does not exist"], strict=True):
        with pytest.raises(Refused, match=words):
            cloud.store(region)
    with pytest.raises(BadArgument, match="no bucket 'typo'"):
        cloud.open("s3://typo/data")
    assert cloud.open("gs://mine") is None


def test_a_swap_outlasts_a_race_and_loses_to_a_deletion(aws):
    store = aws.new_store("one")
    aws.fail("s3:PutObject", "ConditionalRequestConflict", 409, times=2)
    version = store.swap("k", b"1", None)
    assert store.get("k") == b"1"
    store.delete(["k"])
    with pytest.raises(Conflict):
        store.swap("k", b"2", version)


def test_an_object_too_large_for_one_copy_goes_in_parts(aws, monkeypatch, tmp_path):
    monkeypatch.setattr(s3, "COPY_PART_BYTES", 12 * 2**20)
    source, target, data = aws.new_store("one"), aws.new_store("two"), os.urandom(33 * 2**20)
    (tmp_path / "in").write_bytes(data)
    source.upload(tmp_path / "in", "k")
    aws.fail("s3:PutObject", "InvalidRequest", times=1)
    target.copy_from(source, "k", "copy")
    target.download("copy", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == data
    assert sum("x-amz-copy-source-range" in c.request.headers for c in aws.layer.calls) == 3
    with pytest.raises(Missing):
        target.copy_from(source, "absent", "copy")


def test_deletes_go_by_the_thousand_and_a_failed_key_is_an_error(aws):
    store = aws.new_store("one")
    store.delete(str(n) for n in range(1001))
    assert [len(call.s3_arns) for call in aws.calls("s3:DeleteObject")] == [1000, 1]
    aws.layer.faults.append(lambda *_: as_xml(Error={"Key": "a/prefix/k", "Code": "AccessDenied"}))
    with pytest.raises(OSError, match="s3://store-one/a/prefix/k: AccessDenied"):
        store.delete(["k"])


def test_a_machine_finds_the_region_and_signs_for_it(aws, monkeypatch):
    for name, value in aws.layer.machine_env.items():
        monkeypatch.setenv(name, value)
    store = s3.open_s3(f"{aws.user_bucket('far', 'ap-south-1')}/x")
    store.put("a b+c", b"bytes")
    assert aws.calls("s3:PutObject")[0].region == "ap-south-1"
    with urlopen(store.signed_url("a b+c", 60)) as response:
        assert response.read() == b"bytes"


def test_a_signed_url_names_the_regional_endpoint():
    client = boto3.Session("id", "key").client("s3", "eu-south-2", config=s3.client_config())
    url = urlsplit(s3.S3Store(client, "s3://far/x", "123456789012").signed_url("k", 60))
    assert (url.netloc, url.path) == ("far.s3.eu-south-2.amazonaws.com", "/x/k")
    assert parse_qs(url.query)["X-Amz-SignedHeaders"] == ["host"]
