"""Tests the snapshots of a job that marks its own saves by touching the commit file."""

import pytest

from airflow_skynomad.agent.snapshot.doubts import Doubt
from tests.agent.snapshot.folder import Folder, longest_gap, parts


def test_after_a_commit_only_commits_count():
    folder = Folder()
    folder.write("db", keep_open=True)
    folder.commit()
    folder.write("step_2/a")
    folder.look()
    folder.write("db")
    folder.look(200)
    folder.commit()
    folder.look()
    assert folder.saves == [(1, {"db"}), (202, {"db", "step_2/a"})]


def committed(*paths):
    folder = Folder()
    for path in paths:
        folder.write(path)
    folder.commit()
    folder.look()
    return folder


@pytest.mark.parametrize(
    "change", [lambda f: f.rename("state.pt", "state.prev.pt"), lambda f: f.delete("state.pt")]
)
def test_a_rename_or_a_deletion_waits_for_the_next_commit(change):
    folder = committed("state.pt", "config")
    change(folder)
    assert isinstance(folder.look(200), Doubt)
    folder.commit()
    assert "state.pt" not in folder.look().tree


def test_a_commit_is_skipped_if_its_file_was_moved_before_the_look():
    folder = committed("state.pt")
    folder.write("state.pt")
    folder.commit()
    folder.rename("state.pt", "state.prev.pt")
    folder.write("state.pt.tmp", keep_open=True)
    folder.look(200)
    assert folder.times == [1]


@pytest.mark.parametrize("path", ["step_2", "step_2/shard-0"])
def test_the_newest_save_is_not_pruned_after_a_commit(path):
    folder = committed("step_1/shard-0", "step_1/shard-1", "step_2/shard-0", "step_2/shard-1")
    folder.delete(path)
    assert folder.look(200).path == path


def test_old_saves_may_be_pruned_between_commits():
    folder = committed(*parts(1), *parts(2))
    folder.delete("checkpoint-1")
    folder.commit()
    assert folder.look().tree.keys() == parts(2) | {"checkpoint-2"}


def test_a_database_whose_commits_are_all_missed_is_saved_all_the_same():
    folder = Folder()
    folder.write("study.db", keep_open=True)
    folder.commit()
    for _ in range(200):
        folder.look()
        folder.commit()
        folder.change("study.db")
    assert longest_gap(folder) <= 62


def test_a_database_is_saved_though_not_even_its_first_commit_is_caught():
    folder = Folder()
    folder.write("study.db", keep_open=True)
    for _ in range(200):
        folder.commit()
        folder.change("study.db")
        folder.look()
    assert [files for _, files in folder.saves] == [{"study.db"}] * 3
    assert folder.times[0] <= 62


@pytest.mark.parametrize("restored", [[], ["study.db", "state.json"]])
@pytest.mark.parametrize("other", ["state.json", "trial-{}.json", "step_{}/weights"])
def test_a_database_is_not_left_out_of_commits_that_hold_other_files(restored, other):
    folder = Folder(restored)
    folder.write("study.db", keep_open=True)
    folder.look()
    for second in range(200):
        folder.write(other.format(second))
        folder.commit()
        folder.change("study.db")
        folder.look()
    assert len(folder.saves) == 3
    assert all("study.db" in files for _, files in folder.saves)


def test_a_database_does_not_excuse_a_file_that_was_rewritten_after_the_commit():
    folder = Folder(["study.db", "state.json"])
    folder.write("study.db", keep_open=True)
    for second in range(200):
        folder.commit()
        folder.change("study.db")
        folder.write("state.json", 10 + second)
        folder.look()
    assert folder.saves == []
