"""A quick slice of `make chaos`, and proof that it catches each invariant being broken."""

import logging
import math
from dataclasses import replace
from random import Random
from types import SimpleNamespace

import pytest

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.checkpoints import chain, head, restore, upload
from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.checkpoints.parallel import sequentially
from airflow_skynomad.checkpoints.store import Conflict
from airflow_skynomad.policy import saves
from airflow_skynomad.policy.forecast import policy as forecast
from airflow_skynomad.policy.planner import plan
from airflow_skynomad.scheduler.act import launch, move, orders, prune, stop
from airflow_skynomad.scheduler.decide.situation import SituationBuilder
from airflow_skynomad.scheduler.job import JobSpec
from airflow_skynomad.scheduler.observe import limits
from airflow_skynomad.scheduler.report import log_files
from airflow_skynomad.scheduler.storage import buckets, superseded
from airflow_skynomad.simulation.clock import run_virtually
from chaos import damage, machine
from chaos.__main__ import replay
from chaos.cloud import OUTPUT_URL, Market, SimulatedCloud
from chaos.crowd import run_crowd
from chaos.faults import Fault, Faults
from chaos.job import MANY_FILES_SEEDS, ORDINARY_SEEDS, Scenario, run_seed
from chaos.machine import Workload


@pytest.fixture(autouse=True)
def _quiet(monkeypatch):
    log = logging.getLogger("airflow_skynomad")
    monkeypatch.setattr(log, "handlers", [logging.NullHandler()])
    monkeypatch.setattr(log, "propagate", False)


def test_no_promise_is_broken():
    results = [run_seed(seed) for seed in range(120)]
    assert {each.seed: each.broken for each in results if each.broken} == {}
    assert sum(each.is_within_allowance for each in results) > 40
    used = {kind for each in results for kind in each.capacities}
    assert used == {"reservation", "block", "flex-start"}
    struck = " ".join(fault for each in results for fault in each.struck)
    assert all(f": {kind.name} " in struck for kind in damage.KINDS)


@pytest.mark.parametrize(("spare_seconds", "broken"), [(2, []), (-2, ["late"])])
def test_only_work_that_ends_after_the_deadline_needs_a_warning(monkeypatch, spare_seconds, broken):
    # Either way its upload is late, which no warning can foresee.
    lateness_is_not_told(monkeypatch.setattr)
    scenario, workload = Scenario(0), Workload(2400, 300, boot_seconds=70, transfer_seconds=20)
    scenario.cloud = SimulatedCloud([Market("west-a", up=())], workload)
    scenario.spec = JobSpec(Program(("job",)), 2400, 70, output_url=OUTPUT_URL)
    scenario.deadline, scenario.faults = 2470 + spare_seconds, Faults(Random(0), -1, 30)
    scenario.faults.delay_seconds = math.inf  # So that being late is no fault in itself.
    found = run_virtually(scenario.play())
    assert (found.missed_deadline, list(found.broken)) == (True, broken)


def test_crowds_under_a_quota_leak_no_machine_and_lose_no_work():
    for found in map(run_crowd, range(4)):
        assert (found["leaked"], found["lost"], found["cents"] > 0) == (0, 0, True)


def test_a_seed_replays_exactly(capsys):
    stories = [(replay(MANY_FILES_SEEDS[0]), capsys.readouterr().out) for _ in range(2)]
    assert stories[0] == stories[1]
    assert "FAULT" in stories[0][1]


def any_driver_may_write(patch):
    swap = MemoryStore.swap

    def overwrite(store, key, data, version):
        try:
            return swap(store, key, data, version)
        except Conflict:
            if not key.endswith("journal.json"):
                raise
            return swap(store, key, data, store.read(key).version)

    patch(MemoryStore, "swap", overwrite)


def machines_are_not_ended(patch):
    async def do_nothing(*arguments):
        pass

    patch(SimulatedCloud, "terminate", do_nothing)


def machines_have_no_limit(patch):
    patch(orders, "hard_limit", lambda run, now: 1e12)
    # Only a deserted job on a machine that is never preempted needs the limit, which is rare.
    strikes = Faults.strikes
    patch(Faults, "strikes", lambda *a, **more: a[1] is Fault.DESERTION or strikes(*a, **more))


def strays_are_not_swept(patch):
    async def find_none(*arguments):
        return [], True

    patch(stop.Stopper, "_orphans", find_none)
    patch(machine, "FIRST_ORDERS_SECONDS", math.inf)
    patch(launch, "SEND_TRIES", 1)


def a_successor_does_not_wait_for_the_seal(patch):
    has_checkpoint = move.Mover._has_checkpoint

    def hasty(self, launch):
        self._state.journal.publisher = None
        return has_checkpoint(self, launch)

    patch(move.Mover, "_has_checkpoint", hasty)


def a_superseded_machine_can_publish(patch):
    patch(buckets, "seal", head.read_head)
    machines_are_not_ended(patch)


def the_last_checkpoint_is_deleted_too_soon(patch):
    publish = chain.publish
    patch(chain, "publish", lambda *arguments: replace(publish(*arguments), checkpoints=()))


def unsaved_work_is_counted(patch):
    seen = SituationBuilder.situation
    patch(
        SituationBuilder,
        "situation",
        lambda self, work: seen(self, replace(work, saved_seconds=work.done_seconds)),
    )


def spot_is_launched_with_no_time_to_save(patch):
    """The safety net takes the machine, SIGTERM wins the slack back, and it all starts over."""
    patch(saves, "least_interval_hours", lambda situation: 0.0)
    patch(plan, "MOST_EVICTIONS", math.inf)


def the_bill_has_no_limit(patch):
    patch(forecast, "affordable", lambda situation, spot: spot)


def output_is_not_kept(patch):
    patch(log_files, "append", lambda *arguments: True)


def lateness_is_not_told(patch):
    patch(limits, "earliest_finish", lambda *arguments: -math.inf)


@pytest.mark.parametrize(
    ("sabotage", "promise"),
    [
        (any_driver_may_write, "lost"),
        (strays_are_not_swept, "leaked"),
        (machines_are_not_ended, "leaked"),
        (machines_have_no_limit, "leaked"),
        (a_successor_does_not_wait_for_the_seal, "lost"),
        (a_superseded_machine_can_publish, "duplicated"),
        (the_last_checkpoint_is_deleted_too_soon, "lost"),
        (output_is_not_kept, "lost"),
        (unsaved_work_is_counted, "late"),
        (lateness_is_not_told, "late"),
    ],
)
def test_a_broken_invariant_is_caught(monkeypatch, sabotage, promise):
    sabotage(monkeypatch.setattr)
    assert any(promise in run_seed(seed).broken for seed in range(300))


def a_manifest_is_written_before_its_blobs(patch):
    upload_snapshot = upload.upload_snapshot

    def backwards(store, *arguments):
        snapshot = upload_snapshot(store, *arguments)
        store.writes.reverse()
        return snapshot

    patch(upload, "upload_snapshot", backwards)


def a_restore_skips_checksums(patch):
    class Anything:
        __hash__ = None

        def __eq__(self, other):
            return True

    digest = SimpleNamespace(hexdigest=Anything)
    patch(restore, "hashlib", SimpleNamespace(sha256=lambda data: digest))
    # At the usual rate it takes some 50 jobs until one restores a blob that has been altered.
    patch(damage, "KINDS", [replace(damage.KINDS[0], chances={"restore": 1.0})])


def pruning_spares_only_manifests(patch):
    patch(prune, "held_by", lambda root, keys, present: {root.manifest})


def pruning_takes_a_live_machines_snapshots(patch):
    patch(superseded.Needs, "is_left_over", lambda needs, key: True)


@pytest.mark.parametrize(
    ("sabotage", "how"),
    [
        (a_manifest_is_written_before_its_blobs, "without its blob"),
        (a_restore_skips_checksums, "resumed from damaged files"),
        (pruning_spares_only_manifests, "has been deleted"),
        (pruning_takes_a_live_machines_snapshots, "has been deleted"),
    ],
)
def test_a_fault_in_the_handling_of_snapshots_is_caught(monkeypatch, sabotage, how):
    sabotage(monkeypatch.setattr)
    assert any(how in run_seed(seed).broken.get("lost", "") for seed in range(300))


@pytest.mark.parametrize(
    ("sabotage", "how"),
    [
        (spot_is_launched_with_no_time_to_save, "with no outside cause"),
        (the_bill_has_no_limit, "over its limit"),
    ],
)
def test_waste_is_caught(monkeypatch, sabotage, how):
    def without_faults(seed):
        """Most faults excuse waste, and fall elsewhere whenever the driver makes a new call."""
        scenario = Scenario(seed)
        scenario.faults = Faults(Random(0), -1, scenario.spec.poll_seconds)
        with sequentially():
            return run_virtually(scenario.play())

    sabotage(monkeypatch.setattr)
    assert any(how in without_faults(s).broken.get("wasteful", "") for s in ORDINARY_SEEDS[:120])
