"""Tests how the saver recovers when the disk fills up during a snapshot."""

import errno
import shutil
import time
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.protocol import Boot, Mailbox
from airflow_skynomad.agent.run.proc import OpenFiles
from airflow_skynomad.agent.run.progress import Progress
from airflow_skynomad.agent.snapshot import saver as saving
from airflow_skynomad.agent.snapshot.instants import Ending
from airflow_skynomad.agent.snapshot.publisher import Publisher
from airflow_skynomad.checkpoints.folder import FolderStore


@pytest.fixture
def failed(tmp_path, monkeypatch):
    """Return a saver whose first capture has just run out of room, on a stopped clock."""
    store, disk = FolderStore(tmp_path / "bucket"), Disk(tmp_path / "disk")
    boot = Boot(store.url, Mailbox("job/", 1), 0, 30)
    disk.make_directories()
    clock = SimpleNamespace(time=time.time, sleep=time.sleep, monotonic=lambda: 0.0)
    monkeypatch.setattr(saving, "time", clock)
    publisher = Publisher(store, boot)
    saver = saving.Saver(disk, publisher, Link(store, boot), boot.heartbeat_seconds)
    job = SimpleNamespace(
        writing=lambda _: frozenset(),
        open_files=lambda _: OpenFiles(),
        frozen=lambda: nullcontext(True),
        is_running=lambda: True,
    )
    saver.abandon()  # The test runs the scans itself.
    saver.start(job, Progress(disk.progress_file, None, time.time(), 1.0))
    (disk.checkpoint / "state").write_text("1")
    disk.commit_file.touch()

    def fill(source, target):
        Path(target).touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", fill)
        with pytest.raises(OSError, match="No space"):
            saver._step(None)
    return SimpleNamespace(saver=saver, disk=disk, publisher=publisher, clock=clock)


def test_a_capture_that_runs_out_of_room_gives_it_back(failed):
    assert not list(failed.disk.root.glob("staging*"))


@pytest.mark.parametrize(("seconds", "is_saved"), [(9, False), (10, True)])
def test_the_next_capture_is_ten_seconds_later(failed, seconds, is_saved):
    failed.clock.monotonic = lambda: seconds
    failed.saver._step(None)
    failed.saver.wait()
    assert ("checkpoint/state" in failed.publisher.latest.tree) == is_saved


def test_the_last_capture_does_not_wait(failed):
    failed.saver.finish(Ending.ASKED)
    assert "checkpoint/state" in failed.publisher.latest.tree
