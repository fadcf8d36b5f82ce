"""Tests which instant is chosen for a snapshot while the job runs."""

import pytest

from airflow_skynomad.agent.snapshot.doubts import Doubt
from tests.agent.snapshot.folder import PARTS, Folder, parts


def play(seconds, directories=False, small=False, log=False):
    """Run a job whose directories begin every 200 s, and get a file at 0, 30 and 58 s."""
    folder = Folder()
    for second in range(seconds):
        if directories and second % 200 in (0, 30, 58):
            name = PARTS[(0, 30, 58).index(second % 200)]
            folder.write(f"checkpoint-{500 * (second // 200 + 1)}/{name}")
        if small:
            folder.write("position.json", 20)
        if log:
            folder.append("train.log")
            folder.open.add("train.log")
        folder.look()
    return folder


@pytest.mark.parametrize("log", [False, True])
def test_the_first_slow_directory_waits_for_a_pause_and_the_next_only_a_look(log):
    folder = play(400, directories=True, log=log)
    assert folder.times == [70, 260]
    assert [files - {"train.log"} for _, files in folder.saves] == [parts(500), parts(500, 1000)]


@pytest.mark.parametrize("log", [False, True])
def test_a_small_file_is_published_from_its_second_write(log):
    assert play(5, small=True, log=log).times == [2, 3, 4, 5]


def test_all_three_shapes_together_never_show_part_of_a_directory():
    folder = play(600, directories=True, small=True, log=True)
    whole = [parts(500), parts(500, 1000), parts(500, 1000, 1500)]
    assert all(files - {"train.log", "position.json"} in whole for _, files in folder.saves)
    assert {*range(120, 201), *range(261, 401), *range(461, 601)} <= set(folder.times)


def test_work_is_counted_to_the_save_and_not_to_the_log_or_the_look():
    folder = Folder(["state"])
    folder.write("state")
    folder.now += 0.5
    folder.append("train.log")
    assert folder.look().saved_at == pytest.approx(1000.001)
    folder.append("train.log")
    assert folder.look().saved_at is None


def test_a_later_sibling_completes_a_directory_and_is_itself_left_out():
    folder = Folder()
    for path in [*sorted(parts(9)), "checkpoint-10/model.bin"]:
        folder.write(path)
        folder.look()
    assert folder.saves == [(4, parts(9))]


def test_an_unfinished_directory_is_not_left_out_once_something_points_at_it():
    folder = Folder([*parts(1), "latest"])
    folder.write("checkpoint-2/model.bin")
    folder.write("latest")
    assert folder.look(5)[:2] == ("checkpoint-2", "is unfinished")


def test_a_pointer_does_not_wait_for_the_directory_that_it_used_to_name():
    folder = Folder([*parts(1), "latest"])
    for path in [*parts(2), "latest"]:
        folder.write(path)
    folder.look(3)
    assert folder.times == [2]


def test_a_directory_waits_for_every_shard_and_for_its_last_file_to_grow():
    folder = Folder(["step_1/shard-0.bin", "step_1/shard-1.bin"])
    folder.write("step_2/shard-0.bin")
    folder.look(3)
    folder.write("step_2/shard-1.bin", 5000)
    folder.look(3)
    folder.append("step_2/shard-1.bin", 5000)
    folder.look(3)
    assert folder.times == [8]


def test_a_job_that_deletes_before_it_saves_never_publishes_the_gap():
    folder = Folder([*parts(1), "position"])
    folder.delete("checkpoint-1")
    for path in ["position", "position", *parts(2)]:
        folder.write(path)
        folder.look(2)
    assert folder.saves == [(10, parts(2) | {"position"})]


@pytest.mark.parametrize("name", ["{}.pt", "{}_{}.pt"])
def test_a_model_waits_for_its_optimizer(name):
    folder = Folder([name.format("model", 100), name.format("optimizer", 100)])
    for step in (200, 300):
        folder.write(name.format("model", step))
        assert "is waiting for optimizer" in folder.look(10).reason
        folder.write(name.format("optimizer", step))
        folder.look(90)
    assert folder.times == [11, 111]


def test_open_and_temporary_files_hold_a_snapshot_back():
    folder = Folder(["state"])
    folder.write("state", keep_open=True)
    assert folder.look(59)[:2] == ("state", "is open for writing")
    folder.open.clear()
    folder.write("best.pt.tmp")
    assert folder.look()[:2] == ("best.pt.tmp", "has a temporary name")


@pytest.mark.parametrize(("name", "times"), [("notes", [3, 4, 5]), ("w.bin", []), ("w.json", [])])
def test_only_growing_text_is_taken_for_a_log(name, times):
    folder = Folder(["state"])
    for _ in range(5):
        folder.append(name)
        folder.write("state")
        folder.look()
    assert folder.times == times


@pytest.mark.parametrize(
    ("path", "first"),
    [
        ("20261221/state.pt", 31),
        ("model_7b/state.pt", 31),
        ("partial_results.json", 31),
        ("temp_0.7/state.json", 31),
        ("42/state.pt", 81),
        ("temp_results.json", 81),
    ],
)
def test_a_file_that_is_rewritten_is_saved_whatever_its_name_suggests(path, first):
    folder = Folder()
    for _ in range(10):
        folder.write(path)
        folder.look(30)
    assert folder.times[0] <= first
    assert folder.times[-2:] == [241, 271]


@pytest.mark.parametrize(("path", "first"), [("mlruns/0/a/metrics/loss", 61), ("0/loss", 81)])
def test_a_growing_record_in_a_numbered_directory_does_not_stop_saves(path, first):
    folder = Folder()
    for _ in range(200):
        folder.append(path)
        folder.write("state")
        folder.look()
    assert folder.times[0] <= first
    assert folder.saves[-1] == (200, {path, "state"})


@pytest.mark.parametrize("created_first", [False, True])
def test_a_first_directory_is_not_clean_for_rewriting_its_index(created_first):
    folder = Folder()
    shards = [f"checkpoint-500/shard-{n}.bin" for n in range(8)]
    for path in shards if created_first else ():
        folder.write(path)
    for path in shards:
        folder.look(30)
        folder.write(path)
        folder.write("checkpoint-500/index.json")
    assert not any(folder.clean)
    folder.look(61)
    assert folder.saves[-1][1] == {*shards, "checkpoint-500/index.json"}


def test_a_database_counts_as_saved_work_and_a_trajectory_beside_a_checkpoint_does_not():
    database, simulation = Folder(), Folder(["state.chk"])
    for folder in (database, simulation):
        folder.write("data.bin", keep_open=True)
    for _ in range(100):
        database.change("data.bin")
        simulation.append("data.bin")
        verdicts = database.look(), simulation.look()
    assert verdicts[0].saved_at == pytest.approx(1099, abs=0.01)
    assert verdicts[1].saved_at is None
    assert verdicts[1].tree == simulation.tree


def test_a_directory_is_complete_whatever_hashes_name_its_files():
    folder = Folder(["1/manifest", "1/d/0a1b2c3d4e5f60718293", "1/d/ffeeddccbbaa99887766"])
    folder.delete("1")
    folder.write("2/manifest")
    folder.write("2/d/9f8e7d6c5b4a39281706", 20_000)
    folder.look(2)
    assert (folder.times, folder.clean) == ([2], [True])


@pytest.mark.parametrize(("last", "is_ready"), [("meta", True), ("weights", False)])
def test_saves_that_outrun_the_scans_are_taken_only_in_their_longest_pause(last, is_ready):
    folder = Folder(["weights", "meta"])
    for _ in range(5):
        # A save takes 2 ms, and comes every 30 ms. Each scan is 10 or 1 ms after a write.
        first, gap, age = ("weights", 0.001, 0.01) if is_ready else ("meta", 0.027, 0.001)
        folder.now = int(folder.now) + 1 - age - gap - 0.002
        folder.write(first)
        folder.now += gap
        folder.write(last)
        verdict = folder.look()
    assert isinstance(verdict, Doubt) != is_ready


def test_a_job_that_is_held_up_in_mid_save_is_not_taken_to_pause():
    folder = Folder(["weights", "meta"])
    for order in [("weights", "meta")] * 5 + [("meta", "weights")]:
        for path in order:
            folder.write(path)
        verdict = folder.look()
    assert folder.times[-1] == 5
    assert verdict.reason == "is rewritten without a pause"


def test_a_trajectory_does_not_excuse_the_deletion_of_the_checkpoint():
    folder = Folder(["state.pt"])
    folder.write("run.bin", keep_open=True)
    for second in range(100):
        folder.append("run.bin")
        if second == 80:
            folder.delete("state.pt")
        verdict = folder.look()
    assert verdict.path == "state.pt"


def test_a_large_file_of_a_new_directory_is_no_stream():
    folder = Folder()
    folder.write("step_1/model.bin", 15 * 10**9)
    folder.look(100)
    folder.write("step_2/model.bin", 1, keep_open=True)
    for _ in range(160):
        folder.append("step_2/model.bin", 10**8)
        verdict = folder.look()
        assert verdict.path == "step_2"


def test_a_file_that_is_written_once_at_the_start_does_not_discount_a_database():
    folder = Folder(["config.json", "study.db"])
    folder.write("config.json")
    folder.open.add("study.db")
    for _ in range(100):
        folder.change("study.db")
        verdict = folder.look()
    assert verdict.saved_at == pytest.approx(1099, abs=0.01)
