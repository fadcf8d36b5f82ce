"""A save that begins while older work is unsaved: how long may it keep that work waiting?"""

import pytest

from tests.agent.snapshot.folder import Folder, longest_gap

SHARDS = [f"shard-{letter}.bin" for letter in "abcdefgh"]


@pytest.mark.parametrize("compacts_at", [5, 32, 55])
def test_a_store_that_moves_to_a_new_log_is_saved_in_time(compacts_at):
    """As Redis does: a new base and log under new names, and the manifest rewritten."""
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
