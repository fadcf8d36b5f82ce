"""Tests how nodes get their ranks, and how their snapshots are matched into one checkpoint."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from airflow_skynomad.agent.gang.matching import Offer, Part, marks_of, newest_save
from airflow_skynomad.agent.gang.members import claim_rank
from airflow_skynomad.agent.names import role_of
from airflow_skynomad.agent.protocol import Boot, Mailbox
from airflow_skynomad.agent.snapshot.borrowed import Borrowed
from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.tree import Node

FILE, FOLDER = Node(0o100644, 1), Node(0o40755)


def offer(rank, *saves, is_last=False):
    """Each save maps the node's files to how often it has written them."""
    parts, shapes, shards = [Part(0, "start", 0, 0, None)], set(), set()
    for number, writes in enumerate(saves, 1):
        by_role = {role_of(path): count for path, count in writes.items()}
        marks, sharded = marks_of(dict.fromkeys(writes, FILE), by_role, rank, 2)
        parts.append(Part(number, "", 0, 0, None, marks, is_repeat=number > 1))
        shapes, shards = shapes | marks.keys(), shards | sharded
    return Offer(tuple(parts), tuple(shapes), tuple(shards), is_last)


def paired(*offers):
    return [part.number for part in newest_save(offers, set())]


@pytest.mark.parametrize(
    ("ahead", "behind"),
    [
        ([{"shard-0": 5}, {"shard-0": 6}], {"shard-1": 5}),
        ([{"step_500/a": 1}, {"step_600/a": 1}], {"step_500/b": 1}),
        ([{"r0_step500.pt": 1}, {"r0_step600.pt": 1}], {"r1_step500.pt": 1}),
        ([{"0/state.pt": 5}, {"0/state.pt": 6}], {"1/state.pt": 5}),
    ],
)
def test_a_rank_that_is_ahead_is_paired_by_its_earlier_save(ahead, behind):
    assert paired(offer(0, *ahead), offer(1, behind)) == [1, 1]


def test_a_shard_is_not_published_before_the_other_ranks_first():
    assert paired(offer(0, {"shard-0": 1}, {"shard-0": 2}), offer(1, is_last=True)) == [0, 0]


def test_a_silent_rank_is_waited_for_until_the_second_save_or_its_end():
    assert paired(offer(0, {"model": 1}), offer(1)) == [0, 0]
    assert paired(offer(0, {"model": 1}, {"model": 2}), offer(1)) == [2, 0]
    assert paired(offer(0, {"model": 1}), offer(1, is_last=True)) == [1, 0]


def test_another_nodes_file_becomes_ours_only_when_rewritten():
    borrowed = Borrowed({"a": FOLDER, "a/x": FILE, "b": FOLDER, "b/y": FILE})
    rewritten = FILE._replace(mtime_ns=9)
    assert borrowed.own({**borrowed.tree, "b/y": rewritten}) == {"b": FOLDER, "b/y": rewritten}


def test_nodes_with_one_boot_script_claim_a_rank_each(tmp_path):
    store = FolderStore(tmp_path)
    boot = Boot(store.url, Mailbox("job/", 1), 0, 1, rank=None, num_nodes=4)
    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(lambda _: claim_rank(store, boot), range(4))) == [0, 1, 2, 3]
    with pytest.raises(RuntimeError, match="all 4 ranks"):
        claim_rank(store, boot)


@pytest.mark.parametrize("name", ["temp_rank{}.pt", "tmp/shard-{}.pt"])
def test_shards_are_paired_whatever_their_names(name):
    ahead, behind = offer(0, {name.format(0): 1}, {name.format(0): 2}), {name.format(1): 1}
    assert paired(ahead, offer(1)) == [0, 0]
    assert paired(ahead, offer(1, behind)) == [1, 1]


def test_what_a_cut_save_left_on_one_node_does_not_stop_the_pairing():
    left_over = {"shard-0": 1, "tmp-checkpoint-5/shard-0": 0}
    assert paired(offer(0, left_over), offer(1, {"shard-1": 1})) == [1, 1]
