"""Tests what is kept of the files that a job leaves when it is signalled or dies."""

import pytest

from airflow_skynomad.agent.snapshot.instants import Ending
from tests.agent.snapshot.folder import Folder, parts


@pytest.mark.parametrize(("ending", "saves"), [(Ending.ASKED, 1), (Ending.KILLED, 0)])
def test_a_first_save_after_sigterm_counts_unless_the_job_was_killed(ending, saves):
    folder = Folder()
    folder.write("checkpoint-1/model.bin")
    folder.signal()
    folder.write("checkpoint-1/state.json")
    folder.end(ending)
    assert len(folder.saves) == saves


@pytest.mark.parametrize(("ending", "clean"), [(Ending.UNSURE, []), (Ending.ASKED, [False])])
def test_a_save_after_sigterm_that_lacks_files_is_kept_only_if_the_job_exits_0(ending, clean):
    folder = Folder(parts(1))
    folder.signal()
    folder.write("checkpoint-2/model.bin")
    folder.end(ending)
    assert folder.clean == clean


def test_a_directory_cut_short_does_not_settle_during_the_grace():
    folder = Folder()
    folder.write("checkpoint-1/model.bin")
    folder.signal()
    folder.append("train.log")
    folder.look(120)
    folder.end()
    assert folder.saves == []


@pytest.mark.parametrize(("more", "saves"), [(0, 0), (4000, 0), (5000, 1)])
def test_a_file_open_at_the_signal_must_reach_its_former_size(more, saves):
    folder = Folder(["state.bin"])
    folder.write("state.bin", 5000, keep_open=True)
    folder.look()
    folder.signal()
    if more:
        folder.append("state.bin", more)
    folder.end()
    assert len(folder.saves) == saves


@pytest.mark.parametrize(("restored", "saves"), [(["a"], [(1, {"a"})]), (["a", "b"], [])])
def test_a_temporary_file_cut_short_is_left_out_but_excuses_no_companion(restored, saves):
    folder = Folder(restored)
    folder.write("a")
    folder.write("b.tmp", keep_open=True)
    folder.signal()
    folder.end()
    assert folder.saves == saves
    assert not any(folder.clean)


@pytest.mark.parametrize("paths", [("state", "state"), ("step_1/state", "step_2/state")])
@pytest.mark.parametrize(
    ("ending", "size", "saves"),
    [(Ending.UNSURE, 1000, 0), (Ending.UNSURE, 9990, 1), (Ending.ASKED, 1000, 1)],
)
def test_a_last_save_may_shrink_much_only_if_the_job_exits_0(paths, ending, size, saves):
    folder = Folder(paths[:1])
    folder.signal()
    folder.write(paths[1], size)
    folder.end(ending)
    assert len(folder.saves) == saves


@pytest.mark.parametrize(("written", "saves"), [(["model"], 0), (["model", "optimizer"], 1)])
def test_a_last_save_that_may_have_died_must_reach_its_last_file(written, saves):
    folder = Folder(["config", "model", "optimizer"])
    folder.signal()
    for path in written:
        folder.write(path)
    folder.end(Ending.UNSURE)
    assert len(folder.saves) == saves


@pytest.mark.parametrize(("size", "saves"), [(1000, 0), (10_000, 1)])
def test_a_last_save_that_may_have_died_must_make_up_for_what_it_deleted(size, saves):
    folder = Folder(["monday"])
    folder.signal()
    folder.delete("monday")
    folder.write("tuesday", size)
    folder.end(Ending.UNSURE)
    assert len(folder.saves) == saves


@pytest.mark.parametrize("restored", [[], ["study.db"]])
def test_a_database_that_sigterm_finds_open_is_kept(restored):
    folder = Folder(restored)
    folder.write("study.db", keep_open=True)
    for _ in range(10):
        folder.change("study.db")
        folder.look()
    folder.signal()
    folder.end(Ending.UNSURE)
    assert folder.saves == [(11, {"study.db"})]


@pytest.mark.parametrize(
    ("ending", "more"), [(Ending.UNSURE, set()), (Ending.DIED, {"part-1.parquet.tmp"})]
)
def test_new_files_are_kept_once_the_job_is_gone(ending, more):
    """Without a signal, the agent has not seen that the last file was still open."""
    folder = Folder()
    folder.write("part-0.parquet")
    folder.write("part-1.parquet.tmp", keep_open=True)
    if ending is Ending.UNSURE:
        folder.signal()
    folder.end(ending)
    assert (folder.saves, folder.clean) == ([(1, {"part-0.parquet", *more})], [False])


@pytest.mark.parametrize(("rest", "is_kept"), [(["meta"], True), ([], False)])
def test_a_rapid_save_that_the_signal_ends_between_its_files_is_not_kept(rest, is_kept):
    folder = Folder(["weights", "meta"])
    for _ in range(6):
        folder.write("weights")
        folder.write("meta")
        folder.look()
    for path in ["weights", "meta", "weights", *rest]:
        folder.write(path)
    folder.signal()
    folder.end(Ending.UNSURE)
    assert (folder.tracker.saved == folder.tree) == is_kept


@pytest.mark.parametrize("seconds", [10, 110, 126])
def test_a_log_that_a_database_keeps_beginning_anew_is_no_save_cut_short(seconds):
    folder = Folder(["db", "db.wal.bin"])
    for second in range(seconds):
        if second % 25 == 0:
            folder.write("db", keep_open=True) if second == 0 else folder.change("db")
            folder.write("db.wal.bin", 10, keep_open=True)
        else:
            folder.append("db.wal.bin", 1000 * (second < 25) + 10)
        folder.look()
    folder.append("db.wal.bin")
    folder.signal()
    assert folder.end(Ending.UNSURE).tree == folder.tree


@pytest.mark.parametrize("seconds", [26, 27, 51])
def test_a_database_log_that_was_seen_closed_before_it_was_begun_anew_is_kept(seconds):
    folder = Folder(["db"])
    folder.write("db", keep_open=True)
    for second in range(seconds):
        if second % 25 == 0:
            folder.write("db.wal.bin", 10, keep_open=True)
        elif second % 25 == 24:
            folder.open.remove("db.wal.bin")
            folder.change("db")
        else:
            folder.append("db.wal.bin", 1000)
        folder.look()
    folder.signal()
    assert folder.end(Ending.UNSURE).tree == folder.tree


def test_a_store_may_compact_its_files_away():
    folder = Folder(["000066.sst", "wal.bin"])
    folder.open.add("wal.bin")
    for second in range(80):
        folder.append("wal.bin")
        if second == 75:
            folder.delete("000066.sst")
            folder.write("000075.sst", 100)
        folder.look()
    folder.signal()
    assert folder.end(Ending.UNSURE).tree.keys() == {"000075.sst", "wal.bin"}


@pytest.mark.parametrize("ending", [Ending.ASKED, Ending.UNSURE, Ending.DIED])
def test_a_slow_rewrite_that_is_cut_short_spoils_nothing(ending):
    folder = Folder(["state.bin"])
    folder.write("state.bin", 1, keep_open=True)
    for _ in range(5):
        folder.append("state.bin", 500)
        folder.look()
    if ending is not Ending.DIED:
        folder.signal()
    folder.end(ending)
    assert folder.saves == []


@pytest.mark.parametrize(
    ("old", "new"), [(["gen_10.pkl"], "gen_11.pkl"), ([], "checkpoint-100/model.bin")]
)
def test_a_save_that_ended_well_before_sigterm_is_kept(old, new):
    folder = Folder(old)
    folder.write(new)
    folder.delete("gen_10.pkl")
    folder.look(30)
    folder.signal()
    folder.end(Ending.UNSURE)
    assert folder.saves[-1][1] == {new}
