"""Tests how files are set aside for a snapshot, and how changes to them are found."""

import mmap
import os
import time

import pytest

from airflow_skynomad.agent.run.proc import OpenFiles, open_files
from airflow_skynomad.agent.snapshot import changes, copies
from airflow_skynomad.agent.snapshot.capture import Capture
from airflow_skynomad.agent.snapshot.scans import Scan, Tails
from airflow_skynomad.checkpoints.tree import scan

LARGE = 2_000_000
NOTHING_OPEN = OpenFiles()


@pytest.fixture
def root(tmp_path):
    (tmp_path / "state").mkdir()
    return tmp_path / "state"


def written_long_ago(path, data):
    path.write_bytes(data)
    os.utime(path, (1, 1))


def staged(root, stored=None, opened=NOTHING_OPEN, **how):
    capture = Capture(root, stored or {}, **how)
    capture.stage(scan(root), opened)
    return capture


def test_a_file_that_moves_after_it_was_staged_must_be_caught_up(root):
    written_long_ago(root / "a", b"1")
    capture = staged(root)
    assert capture.keep(scan(root))

    (root / "a").write_text("12")
    assert not capture.keep(scan(root))

    capture.catch_up(scan(root), NOTHING_OPEN)
    assert capture.keep(scan(root))
    assert capture.locate("a").read_text() == "12"


@pytest.mark.parametrize("may_link", [True, False])
def test_rewriting_a_large_file_in_place_spoils_a_link_but_not_a_copy(root, may_link):
    written_long_ago(root / "a", bytes(LARGE))
    capture = staged(root, may_link=lambda path: may_link)
    assert capture.keep(scan(root))
    (root / "a").write_bytes(b"new")
    assert capture.overwritten() == ["a"] * may_link


@pytest.mark.parametrize(("mode", "spoilt"), [("ab", []), ("wb", ["log"])])
def test_a_linked_log_may_grow_and_no_more(root, mode, spoilt):
    written_long_ago(root / "log", b"a" * LARGE)
    capture = staged(root, opened=OpenFiles(frozenset(["log"])), is_log=lambda path: True)
    assert capture.keep(scan(root))
    with open(root / "log", mode) as file:
        file.write(b"b" * 2 * LARGE)
    assert capture.overwritten() == spoilt


@pytest.mark.parametrize("size", [0, 1000, LARGE + 1, 3 * LARGE])
def test_an_update_makes_the_copy_equal_whatever_the_new_size(root, size):
    (root / "copy").write_bytes(old := os.urandom(LARGE))
    (root / "source").write_bytes(new := (old[:700_000] + os.urandom(3 * LARGE))[:size])
    copies.update(str(root / "source"), str(root / "copy"))
    assert (root / "copy").read_bytes() == new


def test_a_gang_gives_up_a_copy_that_would_keep_it_frozen_too_long(root):
    (root / "a").write_bytes(bytes(LARGE))
    with pytest.raises(TimeoutError, match="too large to copy while the job waits"):
        Capture(root, {}).catch_up(scan(root), OpenFiles(frozenset("a")), time.monotonic() - 1)


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="needs /proc")
def test_a_write_to_a_memory_map_is_captured_though_it_moves_no_time(root):
    (root / "a").write_bytes(bytes(4096))
    with open(root / "a", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        stored, found = {}, []
        for byte in (1, 2):
            opened = open_files([os.getpid()], root)
            capture = staged(root, stored, opened)
            memory[0] = byte
            tree = scan(root)
            capture.catch_up(tree, opened)
            assert capture.keep(tree)
            memory[1] = byte
            stored = capture.tree
            found.append(capture.locate("a").read_bytes()[:2])
    assert found == [b"\1\0", b"\2\1"]


@pytest.mark.parametrize("few", [0, 1000], ids=["watched", "scanned"])
def test_changes_since_a_scan_add_up_to_a_new_scan(root, monkeypatch, few):
    monkeypatch.setattr(changes, "FEW_FILES", few)
    for path in ("still/a", "edited/a", "moved/deep/a", "deleted/a"):
        (root / path).parent.mkdir(parents=True)
        written_long_ago(root / path, b"old")
    watching = changes.Changes(root)
    (root / "edited/a").write_text("new")
    (root / "moved").rename(root / "elsewhere")
    (root / "elsewhere/deep/b").write_text("new")
    (root / "deleted/a").unlink()
    (root / "made/deep").mkdir(parents=True)
    (root / "made/deep/a").write_text("new")

    found = watching.look(())

    assert watching.whole(found) == scan(root)
    assert ("still/a" in found) == bool(few)
    watching.close()


def test_a_longer_rewrite_is_not_an_append(root):
    tails = Tails(root)
    for contents in [(b"9\n", b"a\n", b"\0"), (b"10\n", b"a\nb\n", b"\0\n")]:
        for name, content in zip(["count", "notes", "data"], contents, strict=True):
            (root / name).write_bytes(content)
        seen = tails.compare(Scan(0.0, scan(root)))
    assert (seen.appended, seen.text) == ({"notes", "data"}, {"notes"})
