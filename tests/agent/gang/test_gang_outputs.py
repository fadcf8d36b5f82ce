"""Tests two nodes' publishers on one real bucket. Each takes a turn only when the test says."""

import errno
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.gang.members import Gang
from airflow_skynomad.agent.gang.publisher import PARTS_WAITING, GangPublisher
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.protocol import Boot, Mailbox
from airflow_skynomad.agent.run.proc import OpenFiles
from airflow_skynomad.agent.snapshot.capture import Capture
from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.head import read_head
from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.checkpoints.restore import restore_union
from airflow_skynomad.checkpoints.tree import scan
from airflow_skynomad.scheduler.storage.transfers import snapshot_transfer

MAILBOX = Mailbox("job/", 1)


class Node(GangPublisher):
    def __init__(self, root, rank, members=None, restore=None):
        self.store, self.disk = FolderStore(root / "bucket"), Disk(root / f"node-{rank}")
        self.disk.make_directories()
        boot = Boot(self.store.url, MAILBOX, 0, 0.2, rank=rank, num_nodes=2)
        self.gang = Gang(self.store, boot)
        self.gang.members = members or self.gang.members
        self.gang.tell(beat=1)
        super().__init__(self.store, boot, self.gang, Link(self.store, boot))
        self.begin(restore, self.disk)

    def _keep_tending(self):
        pass

    def turn(self):
        self._take_turn()

    def output(self, name, text="x"):
        (self.disk.output / name).write_text(text)

    def checkpoint(self, name, step):
        (self.disk.checkpoint / "next.tmp").write_text(str(step))
        (self.disk.checkpoint / "next.tmp").replace(self.disk.checkpoint / name)
        state = self.borrowed.own(scan(self.disk.state))
        capture = Capture(self.disk.state, self.latest.tree)
        own = self.borrowed.own(scan(self.disk.checkpoint), "checkpoint/")
        capture.marks = self.marks(own, self.counts())
        capture.catch_up(state, OpenFiles())
        assert capture.keep(state)
        assert self.save(capture, step, None)
        capture.discard()

    def published(self, index=0):
        checkpoints = read_head(self.store, MAILBOX.head).checkpoints
        if not checkpoints:
            return None
        folder = self.disk.root / "seen"
        shutil.rmtree(folder, ignore_errors=True)
        restore_union(self.store, checkpoints[index].manifests, folder)
        return {path.name: path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def nodes(tmp_path):
    leader = Node(tmp_path, 0)
    return leader, Node(tmp_path, 1, leader.gang.members)


def take_turns(nodes):
    for node in nodes * 2:
        node.turn()


@pytest.mark.parametrize("saver", [0, 1])
def test_an_index_is_published_with_the_outputs_of_a_node_that_never_saves(nodes, saver):
    nodes[1 - saver].output("batch")
    for step in (1, 2):
        nodes[saver].checkpoint("index", step)
    take_turns(nodes)
    assert nodes[0].published() == {"index": "2", "batch": "x"}


def test_a_shard_stays_at_its_step_while_its_outputs_catch_up(nodes):
    leader, other = nodes
    other.checkpoint("shard-1", 1)
    other.output("batch")
    leader.checkpoint("shard-0", 1)
    other.checkpoint("shard-1", 2)
    take_turns(nodes)
    assert leader.published() == {"shard-0": "1", "shard-1": "1", "batch": "x"}


def test_a_job_that_saves_faster_than_a_node_answers_is_still_published(nodes):
    leader, other = nodes
    for step in range(1, PARTS_WAITING + 5):
        other.output("batch", str(step))
        leader.checkpoint("index", step)
        leader.turn()
    assert leader.published() is None
    other.turn()
    leader.turn()
    assert leader.published() == {"index": "2", "batch": str(step)}


def test_old_outputs_leave_the_bucket_and_both_kept_checkpoints_stay_whole(nodes):
    leader, other = nodes
    other.output("first", "written once")
    for step in range(1, 7):
        other.output("batch", f"version {step}" + "!" * step)
        leader.checkpoint("index", step)
        other.checkpoint("index", step)
        other.output("late", f"late {step}" + "!" * step)
        take_turns(nodes)
    assert [leader.published(n)["late"] for n in (0, 1)] == ["late 6!!!!!!", "late 5!!!!!"]
    stored = b"".join(leader.store.get(entry.key) for entry in leader.store.list("job/snapshots/"))
    assert stored.count(b"written once") == 1
    assert b"late 3" not in stored


def stored_bytes(store):
    return sum(entry.size for entry in store.list("job/snapshots/"))


def test_the_answers_of_a_node_that_never_saves_do_not_pile_up(nodes):
    leader, other = nodes
    for step in range(10, 40):
        other.output("model", str(step) * (50_000 + step))
        other.output(f"result-{step}")
        leader.checkpoint("index", step)
        take_turns(nodes)
    assert stored_bytes(leader.store) < 4 * 100_000
    assert [leader.published(n)["model"][:2] for n in (0, 1)] == ["39", "38"]
    assert len(leader.published()) == 32
    newest = read_head(leader.store, MAILBOX.head).checkpoints[0]
    move = snapshot_transfer(leader.store, MemoryStore(), newest.manifests)
    assert newest.stored_bytes == move.size_bytes


def test_a_gang_deletes_what_it_restored_once_it_has_saved_twice(nodes, tmp_path):
    def save(nodes, step):
        for rank, node in enumerate(nodes):
            node.checkpoint(f"shard-{rank}", step)
        take_turns(nodes)

    store = nodes[0].store
    nodes[1].output("first", "written once")
    save(nodes, 1)
    [restored] = read_head(store, MAILBOX.head).checkpoints
    store.delete([MAILBOX.head])
    leader = Node(tmp_path, 0, restore=restored)
    nodes = leader, Node(tmp_path, 1, leader.gang.members, restored)
    save(nodes, 2)
    assert all(map(store.size, restored.manifests))
    save(nodes, 3)
    assert not any(map(store.size, restored.manifests))
    assert leader.published(1) == {"shard-0": "2", "shard-1": "2", "first": "written once"}


def test_the_manifests_of_a_nodes_outputs_grow_near_linearly(nodes):
    (leader, other), written, totals = nodes, {}, []
    for step in range(1, 61):
        for number in range(10):
            other.output(f"{step}-{number}")
        leader.checkpoint("index", step)
        take_turns(nodes)
        written |= {e.key: e.size for e in leader.store.list("job/") if "manifest" in e.key}
        totals.append(sum(written.values()))
    assert totals[59] < 5 * totals[14]
    assert len(leader.published()) == 601


def test_the_last_save_waits_for_outputs_that_no_part_has(nodes):
    leader, other = nodes
    other.output("batch")
    leader.checkpoint("index", 1)
    for node in nodes:
        node.offer_no_more()
    with ThreadPoolExecutor(1) as pool:
        answering = pool.submit(other.tend)
        leader.tend()
        leader.gang.tell(settled=True)
        answering.result()
    assert leader.published() == {"index": "1", "batch": "x"}


@pytest.mark.parametrize("is_all_saved", [True, False])
def test_a_node_that_is_gone_allows_the_last_save_only_if_it_saved_its_outputs(nodes, is_all_saved):
    leader, other = nodes
    other.output("batch")
    other.checkpoint("shard-1", 1)
    if not is_all_saved:
        other.output("late")
    other.offer_no_more()
    other.gang.tell(settled=True)
    leader.checkpoint("shard-0", 1)
    leader.offer_no_more()
    leader.tend()
    whole = {"shard-0": "1", "shard-1": "1", "batch": "x"}
    assert leader.published() == (whole if is_all_saved else None)


def test_outputs_that_fill_the_disk_leave_no_copies_and_are_tried_again(nodes, monkeypatch):
    def fill(source, target):
        Path(target).touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    leader, other = nodes
    other.output("batch")
    for step in (1, 2):
        leader.checkpoint("index", step)
    leader.turn()
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", fill)
        with pytest.raises(OSError, match="No space"):
            other.turn()
    assert not list(other.disk.root.glob("staging*"))
    take_turns(nodes)
    assert leader.published() == {"index": "2", "batch": "x"}
