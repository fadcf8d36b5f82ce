"""Tests how long a snapshot waits for a save to finish."""

import pytest

from tests.agent.snapshot.folder import Folder, longest_gap

SHARDS = [f"shard-{letter}.bin" for letter in "abcdefgh"]


@pytest.mark.parametrize("compacts_at", [5, 32, 55])
def test_a_store_that_moves_to_a_new_log_is_saved_in_time(compacts_at):
    """Like Redis, the job writes a new base and log under new names, and rewrites its manifest."""
    folder, log = Folder(["manifest", "4.base.bin", "4.incr.bin"], age=1), "4.incr.bin"
    folder.open.add(log)
    for second in range(130):
        if second == compacts_at:
            folder.delete("4.base.bin")
            folder.delete(log)
            folder.open.clear()
            folder.write("5.base.bin", 20_000)
            folder.write(log := "5.incr.bin", 1, keep_open=True)
            folder.write("manifest")
        folder.append(log)
        folder.look()
    assert folder.times[0] <= 75


@pytest.mark.parametrize("rewrites_at", [25, 50, 68])
def test_one_rewritten_file_does_not_put_off_the_new_files_before_it(rewrites_at):
    folder = Folder(["index.bin", "part-0.parquet"])
    for second in range(200):
        folder.write(f"part-{second + 1}.parquet")
        if second == rewrites_at:
            folder.write("index.bin")
        folder.look()
    assert longest_gap(folder) <= 85


@pytest.mark.parametrize(("begins_at", "pause"), [(0, 55), (10, 45), (50, 15), (68, 12)])
def test_a_slow_save_after_other_work_is_still_taken_whole(begins_at, pause):
    folder = Folder(SHARDS)
    for number in range(begins_at):
        folder.write(f"part-{number}.parquet")
        folder.look()
    for shard in SHARDS:
        assert folder.saves == []
        folder.write(shard)
        folder.look(pause)
    folder.look(15)
    assert len(folder.saves) == 1


@pytest.mark.parametrize("path", ["part-{}", "step_1/part-{}", "tmp/part-{}"])
def test_an_endless_stream_of_new_files_is_saved_every_70_seconds_or_so(path):
    folder = Folder()
    for second in range(0, 300, 2):
        folder.write(path.format(second))
        folder.write("index")
        folder.look(2)
    assert longest_gap(folder) <= 72
    assert not any(folder.clean)


def test_a_file_found_empty_look_after_look_is_not_believed_for_a_minute():
    folder = Folder(["state"])
    for size in [10, 10, *[0] * 70]:
        folder.write("state", size)
        folder.look()
    assert not [at for at in folder.times if 2 < at < 60]
    assert folder.times[-1] == 72


def test_a_slow_save_is_waited_for_as_long_as_it_works_through_the_last_ones_files():
    shards = [f"shard-{name}.bin" for name in "abcdef"]
    folder = Folder([f"step_1/{name}" for name in shards])
    for name in shards:
        folder.write(f"step_2/{name}")
        folder.look(50)
    assert (folder.times, folder.clean) == ([252], [True])


def test_a_large_file_is_waited_for_while_it_is_rewritten_in_bulk():
    folder = Folder()
    folder.write("state.bin", 10**10)
    folder.look(100)
    folder.write("state.bin", 1, keep_open=True)
    for _ in range(200):
        folder.append("state.bin", 5 * 10**7)
        folder.look()
    folder.open.clear()
    folder.look()
    assert (folder.times, folder.clean) == ([61, 301], [True, True])


@pytest.mark.parametrize("restored", [[], ["run.bin", "state"]], ids=["new", "begun anew"])
def test_a_file_that_is_always_open_delays_only_the_first_save(restored):
    folder = Folder(restored)
    folder.write("run.bin", 10, keep_open=True)
    for second in range(200):
        folder.append("run.bin")
        if second % 20 == 0:
            folder.write("state")
        folder.look()
    assert folder.times[0] <= 81
    assert folder.times[-5:] == [101, 121, 141, 161, 181]


@pytest.mark.parametrize("path", ["runs/1/ckpt_{}.pt", "part-{}.parquet"])
def test_names_that_never_repeat_do_not_put_a_snapshot_off(path):
    folder = Folder()
    for number in range(100):
        folder.write(f"{path}.tmp".format(number), keep_open=True)
        folder.look(5)
        folder.open.clear()
        folder.rename(f"{path}.tmp".format(number), path.format(number))
    assert longest_gap(folder) <= 75
