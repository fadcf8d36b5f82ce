import base64
import os
from urllib.request import urlopen

import pytest
from google.auth.credentials import Credentials
from google.cloud.storage import _signing

from airflow_skynomad.checkpoints.gcs import CannotSign, GcsStore
from airflow_skynomad.checkpoints.store import Conflict, Entry, Versioned
from airflow_skynomad.errors import SkyNomadError

OURS = "skynomad-123456789012-us-east1"


def test_our_bucket_is_private_regional_and_keeps_no_deleted_objects(gcp, connect):
    cloud = connect("us-east1")
    assert cloud.store(cloud.regions[0]).url == f"gs://{OURS}"
    bucket = gcp.storage.buckets[OURS]
    assert bucket["location"] == "US-EAST1"
    assert bucket["iamConfiguration"]["publicAccessPrevention"] == "enforced"
    assert bucket["iamConfiguration"]["uniformBucketLevelAccess"] == {"enabled": True}
    assert int(bucket["softDeletePolicy"]["retentionDurationSeconds"]) == 0


def test_a_bucket_of_another_project_or_region_is_never_used(gcp, connect):
    gcp.storage.create(OURS, "us-east1", owner=999)
    gcp.user_bucket("mine", "europe-west4")
    for buckets, why in [(None, "not in the project"), ({"us-east1": "mine"}, "europe-west4")]:
        cloud = connect("us-east1", buckets=buckets)
        with pytest.raises(SkyNomadError, match=why):
            cloud.store(cloud.regions[0])


def test_a_swap_outlasts_the_limit_on_writes(gcp, connect):
    store = connect().open(gcp.user_bucket("mine") + "/under/")
    first = store.swap("journal", b"1", None)
    gcp.fail("POST /upload", 429, "rateLimitExceeded", times=1)
    second = store.swap("journal", b"2", first)
    with pytest.raises(Conflict):
        store.swap("journal", b"3", first)
    assert gcp.new_store("mine").read("under/journal") == Versioned(b"2", second)


def test_many_objects_are_deleted_in_batches(gcp, connect):
    store = connect().open(gcp.user_bucket("mine"))
    keys = [f"a/{number}" for number in range(110)]
    for key in [*keys, "b"]:
        store.put(key, b"x")
    store.delete(keys)
    assert sum("batch" in call or "DELETE" in call for call in gcp.calls) == 2
    store.put("c", b"")
    store.delete([*keys[:5], "c"])
    assert list(store.list("")) == [Entry("b", 1)]


def test_a_file_of_several_chunks_is_copied_and_fetched_by_url(gcp, connect, tmp_path):
    source, target = (connect().open(gcp.user_bucket(name)) for name in ("one", "two"))
    data = os.urandom(17 * 2**20)
    (tmp_path / "file").write_bytes(data)
    source.upload(tmp_path / "file", "big")
    target.copy_from(source, "big", "a b")
    with urlopen(target.signed_url("a b", 60)) as response:
        assert response.read() == data


class Keyless(Credentials):
    service_account_email = "default"

    def refresh(self, request):
        self.token, self.service_account_email = "token", "vm@example.com"


def test_credentials_with_no_key_have_iam_sign(connect, monkeypatch):
    def sign_blob(message, token, email, *_):
        return base64.b64encode(f"{email} {token}".encode())

    monkeypatch.setattr(_signing, "_sign_message", sign_blob)
    client = connect().clients().storage
    url = GcsStore(client, "gs://one", Keyless()).signed_url("key", 60)
    assert url.endswith("X-Goog-Signature=" + b"vm@example.com token".hex())
    with pytest.raises(CannotSign, match="impersonation_chain"):
        GcsStore(client, "gs://one").signed_url("key", 60)
