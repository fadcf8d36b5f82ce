import asyncio
import json
import math
import threading
from collections import Counter
from dataclasses import replace

import pytest

from airflow_skynomad.checkpoints.store import Conflict, Entry
from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.aws import cloud as aws
from airflow_skynomad.clouds.gcp import cloud as gcp
from airflow_skynomad.clouds.interface import JobTag
from airflow_skynomad.connections import connect_cloud
from airflow_skynomad.markets.market import ZoneTrace
from benchmarks.journal_growth import journal_sizes
from benchmarks.scale.figures import Figures, Phase, longest_gap
from benchmarks.scale.samples import Samples, read_samples
from benchmarks.stand_ins.fields import select
from benchmarks.stand_ins.server import PLACEMENTS, StandIns


def test_a_journal_stops_growing_however_often_its_job_is_preempted():
    # Spot comes for 50 minutes of every hour: 24 preemptions a day.
    zone = ZoneTrace("west-a", "west", "aws", 600.0, 10.0, (1, 1, 1, 1, 1, 0), ((0.0, 1.0),))
    (early, _), (middle, _), (late, preemptions) = journal_sizes({zone.name: zone}, (3, 15, 30))
    assert preemptions > 600
    assert early < middle
    assert late < 1.05 * middle


@pytest.fixture
def clouds(monkeypatch):
    with StandIns() as stand_ins:
        for name, fields in stand_ins.connections().items():
            monkeypatch.setenv(f"AIRFLOW_CONN_{name.upper()}", json.dumps(fields))
        calls.reset()
        yield stand_ins
        calls.reset()
    assert not stand_ins.unanswered


def test_a_hundred_jobs_share_a_listing_for_each_aws_region_and_gcp_project(clouds, monkeypatch):
    for module in (aws, gcp):
        monkeypatch.setattr(module, "LISTING_SECONDS", 3600.0)
    jobs = [(connect_cloud(PLACEMENTS[job % 2]), JobTag(f"job-{job}", 0)) for job in range(100)]

    async def look():
        await asyncio.gather(*(c.machines(job, r) for c, job in jobs for r in c.regions))

    asyncio.run(look())
    assert (clouds.calls["aws list"], clouds.calls["gcp list"]) == (2, 1)


@pytest.mark.parametrize("placement", PLACEMENTS, ids=lambda placement: placement.kind)
def test_a_stand_in_bucket_is_a_store_to_the_real_sdk(clouds, placement):
    cloud = connect_cloud(placement)
    store, other = (cloud.store(region) for region in cloud.regions)
    first = store.swap("a/one", b"1", None)
    store.swap("a/one", b"1\r\n\r\n1", first)
    for stale in (None, first):
        with pytest.raises(Conflict):
            store.swap("a/one", b"lost", stale)
    other.copy_from(store, "a/one", "a/b/two")
    other.put("a/three", b"3")
    assert other.get("a/b/two") == b"1\r\n\r\n1"
    assert list(other.list("a/")) == [Entry("a/b/two", 6), Entry("a/three", 1)]
    assert list(other.folders("a/")) == ["b"]
    other.delete(["a/b/two"])
    assert (other.read("a/b/two"), other.size("a/b/two"), other.size("a/three")) == (None, None, 1)
    for key in "xyz":
        other.put(f"a/{key}", b"")
    other.delete([entry.key for entry in other.list("a/")])
    assert not list(other.list(""))


@pytest.mark.parametrize("placement", PLACEMENTS, ids=lambda placement: placement.kind)
def test_every_thread_can_call_a_bucket_at_once_without_a_warning(
    clouds, placement, monkeypatch, caplog
):
    cloud = connect_cloud(placement)
    store = cloud.store(cloud.regions[0])
    threads = [calls.in_thread] * calls.THREADS + [calls.in_spare_thread] * calls.SPARE_THREADS
    all_connected, answer = threading.Barrier(len(threads)), clouds.answer

    def answer_together(request):
        if request.path.endswith("/absent"):
            all_connected.wait(60)
        return answer(request)

    monkeypatch.setattr(clouds, "answer", answer_together)

    async def read():
        return await asyncio.gather(*(run(lambda: store.read("absent")) for run in threads))

    assert asyncio.run(read()) == [None] * len(threads)
    assert "pool is full" not in caplog.text


def test_a_stand_in_answers_with_the_fields_that_were_selected():
    whole = {"items": {"z": {"all": [{"a": 1, "b": {"c": 2, "d": 3}, "e": 4}]}}, "f": 5, "g": 6}
    part = {"items": {"z": {"all": [{"a": 1, "b": {"c": 2}}]}}, "g": 6}
    assert select(whole, "items/*/all(a,b/c),g,absent") == part


def test_a_driver_that_stops_writing_counts_as_a_gap():
    assert longest_gap([0, 30, 70], held_until=None) == 40
    assert longest_gap([0, 30, 70], held_until=170) == 100


def test_a_call_to_airflow_that_never_returns_counts_as_a_wait(tmp_path):
    path = tmp_path / "samples"
    Samples(lags=[(1, 0)], waits=[(1, 0.5)]).append_to(path)
    Samples(lags=[(40, 0)], asking_since=3).append_to(path)
    assert [seconds for _, seconds in read_samples(path).waits] == [0.5, 37]


CALM = Phase(60, [0.001] * 199 + [3.0], [0.01], 0, Counter(), 1, 1, [])
LAGGING = replace(CALM, lags=[0.001] * 197 + [0.1] * 3)
QUIET = replace(CALM, lags=[0.001] * 200)
ON_TARGET = Figures(500, CALM, CALM, 90, 89, [1, 4.9], 60, 1, 2, faults=[])


@pytest.mark.parametrize(
    ("change", "miss"),
    [
        ({"longest_gap_seconds": 90}, "Longest gap between a journal's writes: 90 s"),
        ({"cancel_seconds": [1, 1, 5.1]}, "Cancel, worst: 5.1 s"),
        ({"cancel_seconds": [1, 1, math.inf]}, "Cancel, worst: inf s"),
        (
            {"start": replace(CALM, lags=[0.1] * 3)},
            "Whole run: loop lag, 99th percentile: 100 ms",
        ),
        ({"steady": LAGGING, "start": QUIET}, "Steady: loop lag, 99th percentile: 100 ms"),
    ],
)
def test_each_target_can_be_missed_with_500_jobs_and_is_only_reported_with_more(change, miss):
    assert replace(ON_TARGET, **change).misses() == [f"With 500 jobs: {miss}"]
    assert replace(ON_TARGET, **change, jobs=1000).misses() == []


def test_a_job_that_never_ran_fails_the_benchmark_at_any_size():
    figures = replace(ON_TARGET, jobs=1000, faults=["3 jobs were never told to run"])
    assert figures.misses() == ["With 1000 jobs: 3 jobs were never told to run"]
