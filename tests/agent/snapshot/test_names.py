"""A file's name may delay a snapshot, but never keeps a finished file out of one."""

import itertools

import pytest

from airflow_skynomad.agent.protocol import Stage
from airflow_skynomad.agent.snapshot.instants import Ending
from tests.agent.snapshot.folder import PARTS, Folder, parts

TEMPORARY = ["temp.pt", "temp_optimizer.pt", "tmp/alpha.pt", "state.tmp", "rows.partial", "w.new"]
STAGING = ["tmp-checkpoint-{}", "{}.orbax-checkpoint-tmp"]


@pytest.mark.parametrize(
    ("name", "seconds"),
    [
        *itertools.product([*TEMPORARY, "temp_{}.npy"], [1, 10]),
        ("checkpoint-{}/temp.pt", 10),
        ("epoch_{}/metrics.csv", 10),
    ],
)
def test_a_file_that_every_save_writes_is_in_every_snapshot(name, seconds):
    folder, written = Folder(), {}
    for step in range(200 // seconds):
        for path in (paths := {"actor.pt", "critic.pt"}):
            folder.write(path)
        folder.write(name.format(step))
        written[folder.now - 1000] = paths | {name.format(step)}
        folder.look(seconds)
    assert folder.times[0] <= 72
    for at, files in folder.saves:
        assert files == set().union(*(paths for when, paths in written.items() if when < at))


@pytest.mark.parametrize("name", TEMPORARY)
def test_a_temporary_name_that_the_job_rewrites_is_waited_for_like_any_other(name):
    folder = Folder()
    for _ in range(5):
        folder.write("actor.pt")
        folder.look(3)
        folder.write(name)
        folder.look(17)
    assert (folder.times, folder.clean) == ([24, 44, 64, 84], [True] * 4)


def test_a_temporary_name_that_is_rewritten_at_every_scan_delays_only_the_first_few_snapshots():
    folder = Folder()
    folder.write("temp.pt")
    for _ in range(7):
        folder.change("temp.pt")
        folder.look()
    assert folder.times == [5, 6, 7]


@pytest.mark.parametrize("is_clean", [True, False])
def test_a_restored_temporary_file_is_waited_for_unless_it_may_be_left_from_a_cut_save(is_clean):
    folder = Folder(["actor.pt", "temp.pt"], is_clean=is_clean)
    folder.write("actor.pt")
    folder.look(5)
    assert folder.times == ([] if is_clean else [1])


@pytest.mark.parametrize("ending", list(Ending))
@pytest.mark.parametrize("name", TEMPORARY)
def test_a_temporary_file_that_was_finished_is_in_the_last_snapshot(name, ending):
    folder = Folder(["actor.pt"])
    folder.write("actor.pt")
    folder.write(name)
    if ending is not Ending.DIED:
        folder.signal()
    folder.end(ending)
    assert folder.saves == [(1, {"actor.pt", name})]


@pytest.mark.parametrize("ending", [Ending.ASKED, Ending.UNSURE])
def test_a_temporary_file_finished_after_the_signal_is_in_the_last_snapshot(ending):
    folder = Folder(["actor.pt"])
    folder.write("actor.pt")
    folder.write("temp.pt", keep_open=True)
    folder.signal()
    folder.append("temp.pt")
    assert "temp.pt" in folder.end(ending).tree


def test_an_open_database_or_log_with_a_temporary_name_is_in_the_last_snapshot():
    folder = Folder()
    folder.write("temp.db", keep_open=True)
    folder.write("tmp/train.log", keep_open=True)
    for _ in range(3):
        folder.look()
        folder.change("temp.db")
    folder.look()
    folder.signal()
    assert folder.end(Ending.UNSURE).tree == folder.tree


@pytest.mark.parametrize("staging", STAGING)
def test_a_first_staging_directory_is_kept_as_it_was_cut_but_is_no_work(staging):
    folder = Folder()
    folder.write(f"{staging}/model.bin".format(1))
    folder.write(cut := f"{staging}/optimizer.bin".format(1), keep_open=True)
    folder.signal()
    ready = folder.end(Ending.UNSURE)
    assert (ready.tree.keys(), ready.unfinished) == (folder.tree.keys() - {cut}, (cut,))
    assert (ready.saved_at, bool(ready.doubt)) == (None, True)


@pytest.mark.parametrize("staging", STAGING)
def test_a_staging_directory_like_those_that_the_job_has_renamed_is_unfinished(staging):
    folder = Folder()
    for step, names in [(1, PARTS), (2, PARTS), (3, PARTS[:2])]:
        for name in names:
            folder.write(f"{staging}/{name}".format(step))
            folder.look(3)
        if step < 3:
            folder.rename(staging.format(step), f"checkpoint-{step}")
            folder.look(70)
    folder.signal()
    ready = folder.end(Ending.UNSURE)
    assert [files for _, files in folder.saves] == [parts(1), parts(1, 2)]
    assert ready.tree.keys() == {*parts(1, 2), "checkpoint-1", "checkpoint-2"}
    assert (ready.unfinished, bool(ready.doubt)) == ((staging.format(3),), True)


def test_a_directory_that_some_files_are_moved_out_of_keeps_its_others():
    folder = Folder()
    folder.write("tmp/next.pt")
    folder.look(3)
    folder.rename("tmp/next.pt", "model.pt")
    folder.look(3)
    folder.write("tmp/position")
    folder.signal()
    assert folder.end(Ending.UNSURE).tree == folder.tree


def test_a_job_that_is_always_writing_its_next_save_is_published_without_it():
    folder = Folder(["state"])
    folder.write("state.tmp", keep_open=True)
    for _ in range(4):
        folder.look(5)
        folder.rename("state.tmp", "state")
        folder.write("state.tmp", keep_open=True)
    assert folder.saves[-2:] == [(6, {"state"}), (16, {"state"})]
    assert not any(folder.clean)


def test_a_snapshot_without_an_unfinished_directory_says_so():
    folder = Folder()
    for path in [*parts(9), "checkpoint-10/model.bin"]:
        folder.write(path)
    assert folder.look().unfinished == ("checkpoint-10",)
    assert folder.clean == [False]


@pytest.mark.parametrize("name", TEMPORARY)
def test_a_commit_is_skipped_rather_than_published_without_a_rewritten_temporary_file(name):
    folder = Folder()
    folder.write("actor.pt")
    folder.write(name)
    folder.look()
    folder.commit()
    folder.write(name, keep_open=True)
    folder.look()
    assert folder.saves == []


def test_a_commit_does_without_the_next_saves_temporary_file():
    folder = Folder()
    folder.write("state.tmp", keep_open=True)
    folder.look()
    folder.rename("state.tmp", "state")
    folder.commit()
    folder.write("state.tmp", keep_open=True)
    folder.look()
    assert (folder.saves, folder.clean) == ([(2, {"state"})], [True])


def test_a_database_whose_commits_are_all_missed_is_saved_whatever_its_name():
    folder = Folder()
    folder.write("temp.db", keep_open=True)
    for _ in range(130):
        folder.look()
        folder.commit()
        folder.change("temp.db")
    assert [files for _, files in folder.saves] == [{"temp.db"}] * 2


@pytest.mark.parametrize("name", ["history.csv", "state.jsonl", "log_alpha"])
def test_a_file_named_like_a_log_is_not_taken_while_it_is_rewritten(name):
    folder = Folder([name])
    folder.write(name, 100, keep_open=True)
    assert folder.look(5)[:2] == (name, "is open for writing")
    folder.signal()
    assert folder.end(Ending.UNSURE)[:2] == (name, "may have been cut short")


def test_a_table_that_was_cut_short_does_not_cost_the_last_save():
    folder = Folder(["state", "history.csv"])
    folder.write("state")
    folder.write("history.csv", 100, keep_open=True)
    folder.signal()
    folder.end(Ending.UNSURE)
    assert folder.clean == [False]


def test_a_real_job_has_its_temperature_in_its_first_snapshot(machine):
    job = """
        while True:
            for name in ["actor.pt", "critic.pt", "temp.pt", "temp_optimizer.pt"]:
                (ckpt / name).write_text(name)
            time.sleep(1.2)
    """
    one = machine().run(job)
    one.until(lambda: one.checkpoints)
    one.stop()
    assert {len(one.saved(index)) for index in range(len(one.checkpoints))} == {4}


def test_the_log_names_what_a_real_jobs_last_snapshot_leaves_out(machine):
    job = """
        (ckpt / "temp.pt").write_text("whole")
        with open(ckpt / "best.pt.tmp", "wb", 0) as file:
            print("ready")
            while True:
                file.write(bytes(100_000))
                time.sleep(0.01)
    """
    one = machine().run(job).until_said()
    one.stop()
    assert one.saved() == {"checkpoint/temp.pt": b"whole"}
    assert not one.checkpoints[0].is_clean
    assert "leaves out what the job had not finished writing: best.pt.tmp." in one.log


def test_a_resumed_job_that_fails_keeps_a_file_named_like_a_log(machine):
    first = machine().run("(ckpt / 'state').write_text('1'); sys.exit(3)")
    first.end()
    job = "(ckpt / 'done.csv').write_text('a'); sys.exit(3)"
    second = machine().run(job, restore=first.checkpoints[0])
    assert second.end().stage is Stage.FAILED
    assert second.saved() == {"checkpoint/state": b"1", "checkpoint/done.csv": b"a"}
    assert second.checkpoints[0].work_seconds == first.checkpoints[0].work_seconds
