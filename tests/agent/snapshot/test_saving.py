"""Tests saving and restoring with a real agent and real jobs."""

import contextlib
import os
import shlex
import sqlite3
import sys

import psutil
import pytest

from airflow_skynomad.agent.protocol import Program, Stage
from airflow_skynomad.agent.snapshot.save_requests import SaveRequests
from airflow_skynomad.checkpoints.manifest import read_manifest

COUNTER = """
    state = ckpt / "state"
    step = int(state.read_text()) if state.exists() else 0
    print("from", step)
    with open(ckpt / "train.log", "a") as log:
        while True:
            step += 1
            (out / f"part-{step}").write_text("x")
            Path(os.environ["SKYNOMAD_PROGRESS_FILE"]).write_text(str(step / 10_000))
            (ckpt / "state.tmp").write_text(str(step))
            (ckpt / "state.tmp").replace(state)
            print(step, file=log, flush=True)
            time.sleep(0.05)
"""
SAVE_ON_SIGTERM = """
    def save(*_):
        time.sleep(0.2)
        (ckpt / "state").write_text("farewell")
        sys.exit(0)
    signal.signal(signal.SIGTERM, save)
    idle()
"""


def stopped_after(one, job, **orders):
    one.run(job, **orders).until_said().stop()
    return one


def test_a_job_resumes_from_the_last_state_with_outputs_as_new_as_it(machine):
    first = machine().run(COUNTER, speed=2.0)
    first.until(lambda: len(first.checkpoints) == 2)
    first.notice()
    status = first.end()
    saved, checkpoint = first.saved(), first.checkpoints[0]
    step = int(saved["checkpoint/state"])
    assert {f"output/part-{n}" for n in range(1, step + 1)} <= saved.keys()
    assert 2 * 0.05 * (step - 1) <= checkpoint.work_seconds <= status.work_seconds
    assert checkpoint.fraction <= step / 10_000

    second = machine().run(COUNTER, restore=checkpoint).until_said(f"from {step}")
    second.until(lambda: second.checkpoints[0].work_seconds > checkpoint.work_seconds)
    assert second.stop().stage is Stage.STOPPED


def test_only_the_kept_snapshots_stay_in_the_bucket(machine):
    one, seen = machine().run(COUNTER), set()
    one.until(lambda: seen.update(one.checkpoints) or len(seen) > 4)
    one.stop()
    manifests = {checkpoint.manifests[0] for checkpoint in one.checkpoints}
    blobs = {blob for key in manifests for blob in read_manifest(one.store, key).blobs}
    assert {entry.key for entry in one.store.list("job/snapshots/")} == manifests | blobs
    assert int(one.saved(1)["checkpoint/state"]) <= int(one.saved(0)["checkpoint/state"])


def test_a_save_on_sigterm_is_awaited_behind_a_shell_and_is_no_success(machine, tmp_path):
    script = tmp_path / "job.py"
    script.write_text(
        "import os, signal, sys, time, pathlib\n"
        "ckpt = pathlib.Path(os.environ['SKYNOMAD_CHECKPOINT_DIR'])\n"
        "def idle(): print('ready'); time.sleep(120)\n"
        f"if True:{SAVE_ON_SIGTERM}"
    )
    one = machine().run(Program(("bash", "-c", f"'{sys.executable}' '{script}'; true")))
    assert one.until_said().stop().stage is Stage.STOPPED
    assert one.saved() == {"checkpoint/state": b"farewell"}


@pytest.mark.parametrize("handler", ["signal.SIG_DFL", "lambda *_: sys.exit(0)"])
def test_a_file_cut_short_by_sigterm_leaves_the_restored_checkpoint_in_place(machine, handler):
    checkpoint = stopped_after(machine(), SAVE_ON_SIGTERM).checkpoints[0]
    job = f"""
        signal.signal(signal.SIGTERM, {handler})
        with open(ckpt / "state", "w") as file:
            file.write("half")
            idle()
    """
    second = stopped_after(machine(), job, restore=checkpoint)
    assert second.checkpoints == (checkpoint,)
    assert "state was cut short" in second.log


def test_a_directory_cut_short_is_left_out(machine):
    job = """
        for path in ["checkpoint-1/a", "checkpoint-1/b", "checkpoint-2/a"]:
            (ckpt / path).parent.mkdir(exist_ok=True)
            (ckpt / path).write_text("x")
        idle()
    """
    saved = stopped_after(machine(), job).saved()
    assert saved.keys() == {"checkpoint/checkpoint-1/a", "checkpoint/checkpoint-1/b"}


def test_a_crash_in_mid_write_publishes_nothing(machine):
    checkpoint = stopped_after(machine(), SAVE_ON_SIGTERM).checkpoints[0]
    job = "file = open(ckpt / 'state', 'w'); file.write('half'); file.flush(); os._exit(9)"
    second = machine().run(job, restore=checkpoint)
    assert second.end().stage is Stage.FAILED
    assert second.checkpoints == (checkpoint,)


def test_a_job_that_commits_is_held_to_it_on_the_next_machine_too(machine):
    first = machine().run("(ckpt / 'state').write_text('committed'); commit(); idle()")
    checkpoint = first.until(lambda: first.checkpoints)[0]
    first.until_said().stop()
    assert first.saved() == {"checkpoint/state": b"committed"}
    second = stopped_after(machine(), SAVE_ON_SIGTERM, restore=checkpoint)
    assert second.checkpoints == (checkpoint,)


def test_what_was_restored_is_not_uploaded_again(machine):
    job = "    (ckpt / 'weights').write_bytes(os.urandom(3_000_000))" + SAVE_ON_SIGTERM
    checkpoint = stopped_after(machine(), job).checkpoints[0]
    second = stopped_after(
        machine(), SAVE_ON_SIGTERM.replace("farewell", "once more"), restore=checkpoint
    )
    assert second.checkpoints[0].size_bytes == 3_000_009
    assert second.checkpoints[1] == checkpoint
    new = [e.size for e in second.store.list("job/snapshots/") if "/1-0-" in e.key]
    assert sum(new) < 2000


def test_a_corrupt_checkpoint_is_reported_and_the_job_never_starts(machine):
    first = stopped_after(machine(), SAVE_ON_SIGTERM)
    (blob,) = read_manifest(first.store, first.checkpoints[0].manifests[0]).blobs
    first.store.put(blob, b"farewel!")
    second = machine().run("print('ran')", restore=first.checkpoints[0])
    assert (second.end().stage, second.log, second.checkpoints) == (Stage.CORRUPT, "", ())


def test_a_small_file_written_just_before_a_failure_is_kept_for_the_retry(machine):
    one = machine().run("(ckpt / 'step').write_text('5'); raise SystemExit(3)")
    assert one.end().stage is Stage.FAILED
    assert one.saved()["checkpoint/step"] == b"5"


def test_too_many_files_are_warned_of_and_still_saved_and_delivered(machine, tmp_path):
    one = machine()
    lower = "import airflow_skynomad.agent.limits as limits; limits.STATE_FILES = 2"
    one.entry = ["-c", f"{lower}; from airflow_skynomad.agent.__main__ import main; main()"]
    one.run(f"""
        for name in "abc": (ckpt / name).write_text(name)
        commit()
        while not os.path.exists({str(tmp_path / "go")!r}): time.sleep(0.02)
    """)
    one.until(lambda: one.checkpoints and one.status.warning)
    assert "more than the limit of 2 files" in one.status.warning
    assert len(one.saved()) == 3
    (tmp_path / "go").touch()
    assert (one.end().stage, len(one.results)) == (Stage.SUCCEEDED, 3)


def test_a_job_that_saves_faster_than_a_look_is_still_saved(machine):
    job = """
        for step in range(10**6):
            (ckpt / "state").write_text(f"{step:09}")
            time.sleep(0.0005)
    """
    one = machine().run(job)
    one.until(lambda: len(one.checkpoints) == 2)
    one.stop()
    assert len(one.saved()["checkpoint/state"]) == 9


def test_a_job_that_follows_the_requests_saves_and_is_timed(machine):
    job = """
        request = Path(os.environ["SKYNOMAD_SAVE_FILE"])
        while True:
            time.sleep(0.02)
            if request.exists():
                (ckpt / "state").write_text("saved")
                commit()
                request.unlink()
    """
    one = machine().run(job, save_every_seconds=0.5)
    one.until(lambda: one.checkpoints and one.status.save_seconds)
    one.stop()
    assert one.saved() == {"checkpoint/state": b"saved"}


def test_a_save_is_timed_from_the_request_until_the_job_deletes_it(tmp_path):
    requests = SaveRequests(path := tmp_path / "request", now=100)
    requests.tend(159, interval_seconds=60)
    assert not path.exists()
    requests.tend(160, interval_seconds=60)
    requests.tend(165, interval_seconds=60)
    assert (path.exists(), requests.save_seconds) == (True, None)
    path.unlink()
    requests.tend(167, interval_seconds=60)
    assert requests.save_seconds == 7


def test_a_job_that_waits_for_its_commit_may_overwrite_at_once_and_loses_nothing(machine):
    job = """
        for step in range(1, 6):
            for name in "ab":
                (ckpt / name).write_bytes(bytes([step]) * 2_000_000)
            open(os.environ["SKYNOMAD_COMMIT_PIPE"]).read()
        (ckpt / "a").write_text("half a save")
        idle()
    """
    one = stopped_after(machine(), job)
    assert one.saved() == dict.fromkeys(["checkpoint/a", "checkpoint/b"], b"\5" * 2_000_000)


TRANSFERS = """
import os, sqlite3, time
db = sqlite3.connect(os.environ["SKYNOMAD_CHECKPOINT_DIR"] + "/bank", isolation_level=None)
db.executescript("pragma journal_mode=wal; create table t(n); insert into t values (0), (0)")
while True:
    db.executescript("begin; update t set n = n + 1 where rowid = 1;")
    time.sleep(0.002)
    db.execute("update t set n = n - 1 where rowid = 2")
    db.execute("commit")
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/stat"), reason="needs /proc")
def test_a_daemons_open_database_is_snapshotted_whole(machine, tmp_path):
    one = machine()
    hurry = "import airflow_skynomad.agent.snapshot.history as h; h.QUIET_SECONDS = 1"
    one.entry = ["-c", f"{hurry}; from airflow_skynomad.agent.__main__ import main; main()"]
    daemon = shlex.join(["setsid", "--fork", sys.executable, "-c", TRANSFERS])
    one.run(Program(("bash", "-c", f"{daemon}; sleep 120")))
    one.until(lambda: sum(each.work_seconds > 0 for each in one.checkpoints) == 2)
    one.stop()
    for index in (0, 1):
        (folder := tmp_path / str(index) / "checkpoint").mkdir(parents=True)
        for path, data in one.saved(index).items():
            (folder.parent / path).write_bytes(data)
        with contextlib.closing(sqlite3.connect(folder / "bank")) as db:
            [(credit,), (debit,)] = db.execute("select n from t")
        assert credit == -debit > 0
    assert not [
        p for p in psutil.process_iter(["cmdline"]) if TRANSFERS in (p.info["cmdline"] or ())
    ]


def test_an_awaited_commit_is_saved_though_another_thread_keeps_writing(machine):
    job = """
        import threading
        def report():
            while True: (ckpt / "status").write_text(str(time.time())); time.sleep(0.005)
        threading.Thread(target=report, daemon=True).start()
        (ckpt / "state").write_bytes(b"1" * 20_000_000)
        open(os.environ["SKYNOMAD_COMMIT_PIPE"]).read()
        (ckpt / "state").write_text("half a save")
        idle()
    """
    assert len(stopped_after(machine(), job).saved()["checkpoint/state"]) == 20_000_000
