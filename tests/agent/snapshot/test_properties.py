"""Tests the real saver on real files, while a generated program keeps writing them."""

import itertools
import random
from concurrent.futures import Future
from types import SimpleNamespace

import pytest

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.protocol import Boot, Mailbox
from airflow_skynomad.agent.snapshot import capture, changes, copies, saver, snapshotter
from airflow_skynomad.agent.snapshot.publisher import Publisher
from airflow_skynomad.checkpoints import tree
from airflow_skynomad.checkpoints.head import read_head
from airflow_skynomad.checkpoints.manifest import read_manifest
from airflow_skynomad.checkpoints.memory import MemoryStore
from tests.agent.snapshot.writers import NAMES, WAYS, Program, record

SECONDS = 220


def at_once(action):
    future = Future()
    future.set_result(action())
    return future


def play(folder, monkeypatch, seed, ways, pause, names):
    """Run a program, and return it with the time, files and cleanness of each snapshot."""
    chance, disk, store = random.Random(seed), Disk(folder), MemoryStore("memory://bucket")
    disk.make_directories()
    program = Program(disk.checkpoint, chance, ways, pause, names)

    def racing(function, seconds):
        def call(*arguments):
            program.run_for(chance.choice([0, 0, 0, seconds]))
            return function(*arguments)

        return call

    now = lambda: program.now  # noqa: E731
    clock = SimpleNamespace(time=now, monotonic=now, sleep=program.run_for)
    for module in (saver, snapshotter, capture):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(saver, "in_background", at_once)
    monkeypatch.setattr(capture, "SMALL_BYTES", chance.choice([100, 10**6]))
    monkeypatch.setattr(changes, "FEW_FILES", chance.choice([0, 1000]))
    monkeypatch.setattr(tree, "read_node", racing(tree.read_node, 0.002))
    monkeypatch.setattr(copies, "copy", racing(copies.copy, 0.1))
    store.list = racing(store.list, 0.5)

    boot = Boot(store.url, Mailbox("job/", 1), 0, 15)
    saving = saver.Saver(disk, Publisher(store, boot), Link(store, boot), boot.heartbeat_seconds)
    saving.abandon()  # The test runs the scans itself.
    saving.start(
        program, SimpleNamespace(sample=lambda: None, work_seconds=float, fraction=lambda at: None)
    )
    snapshots = {}
    while program.now < 1000 + SECONDS:
        program.run_for(1.0)
        saving._step(None)
        for checkpoint in read_head(store, boot.mailbox.head).checkpoints[:1]:
            files = contents(store, checkpoint.manifests[0])
            snapshots.setdefault(checkpoint, (program.now, files, checkpoint.is_clean))
    return program, list(snapshots.values())


def contents(store, key):
    return {
        path.removeprefix("checkpoint/"): b"".join(
            store.get(piece.blob)[piece.offset : piece.offset + piece.size] for piece in file.pieces
        )
        for path, file in read_manifest(store, key).files.items()
    }


def is_instant(files, is_clean, state, unfinished):
    """Only a write that is unfinished may be missing, and then the snapshot must say so."""
    missing = set() if is_clean else unfinished - files.keys()
    return files == {path: data for path, data in state.items() if path not in missing}


@pytest.mark.parametrize("seed", [*range(50), 149, 551, 572, 663])
def test_no_snapshot_mixes_two_instants_or_drops_a_file_and_no_save_starves(
    tmp_path, monkeypatch, seed
):
    chance = random.Random(seed)
    ways = [WAYS[seed % len(WAYS)], *chance.sample(WAYS, seed // len(WAYS) % 3)]
    ways, pause = list(dict.fromkeys(ways)), chance.choice([0.2, 3, 25, 70])

    program, snapshots = play(tmp_path, monkeypatch, seed, ways, pause, NAMES[seed % len(NAMES)])

    instants, states = [], list(zip(program.states, program.unfinished, strict=True))
    for at, files, is_clean in snapshots:
        numbers = [n for n, state in enumerate(states) if is_instant(files, is_clean, *state)]
        assert numbers, (at, ways, files)
        instants.append((at, max(numbers)))
    due = [(at, number) for at, number in program.finished if at + 90 < program.now]
    assert due
    for finished_at, finished in due:
        is_saved = any(at <= finished_at + 90 and number >= finished for at, number in instants)
        assert is_saved, (finished_at, ways, pause, instants)


@pytest.mark.parametrize(("pause", "seed"), [(5, 0), (25, 1), (5, 2), (25, 3)])
@pytest.mark.parametrize(
    "ways", [["overwrite"], ["prune"], ["rename_folder"], ["overwrite", "append", "text_log"]]
)
def test_a_program_that_pauses_is_never_caught_in_mid_save(
    tmp_path, monkeypatch, seed, ways, pause
):
    names = NAMES[seed]
    _, snapshots = play(tmp_path, monkeypatch, seed, ways, pause, names)

    # Before its first save is published, a job that prunes first may be found with no file at all.
    snapshots = list(itertools.dropwhile(lambda snapshot: not snapshot[1], snapshots))
    assert len(snapshots) >= 4
    for _, files, _ in snapshots:
        saves = {p: data for p, data in files.items() if p not in (names.trajectory, "train.log")}
        newest = max(int(data[-99:] or 0) for data in saves.values())
        assert list(saves.values()).count(record(newest) * 2) == 2, files
        assert len(saves) % 2 == 0
