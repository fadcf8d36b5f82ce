"""What the agent notices of a running job: signs of progress, and files that nothing saves."""

import os
import sys
import time

import pytest

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.protocol import Program, Stage
from airflow_skynomad.agent.run.quiet import Quiet
from airflow_skynomad.agent.run.strays import Strays

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")


def shell(command, **fields):
    return Program(("bash", "-c", command), **fields)


def quiet_after(minutes, cores, timeout=None):
    quiet = Quiet(0.0)
    for second in range(15, 60 * minutes + 1, 15):
        quiet.passed(second, 15, 15 * cores(second), 1800, timeout)
    return quiet


@pytest.mark.parametrize(
    ("minutes", "cores", "timeout", "stalled_minutes"),
    [
        (29, lambda at: 0, None, 0),
        (45, lambda at: 0.01, None, 45),
        (45, lambda at: 0.2, None, 0),
        (100, lambda at: 4 * (at <= 3600), None, 40),
        (100, lambda at: 4 * (at <= 600), 3600, 100),
    ],
)
def test_which_quiet_time_is_no_work(minutes, cores, timeout, stalled_minutes):
    assert quiet_after(minutes, cores, timeout).stalled_seconds(1e9) == 60 * stalled_minutes


def test_a_stall_stays_out_of_the_work_once_it_is_over():
    quiet = quiet_after(40, lambda at: 0)
    quiet.stirred(2400)
    quiet.passed(2415, 15, 0, 1800, None)
    assert (quiet.seconds, quiet.stalled_seconds(600), quiet.stalled_seconds(1e9)) == (
        15,
        600,
        2400,
    )


@linux
def test_a_sleeping_job_is_quiet_and_idle_and_does_no_work(machine):
    one = machine().run(shell("echo ready; sleep 120"), stall_seconds=0.5).until_said()
    status = one.until(lambda: min((s := one.status).idle_seconds, s.stalled_seconds) > 2 and s)
    unstalled_seconds = status.at - status.started_at - status.stalled_seconds
    assert round(status.work_seconds - unstalled_seconds, 3) <= 0


@linux
@pytest.mark.parametrize("is_gpu", [False, True])
def test_a_job_that_computes_in_silence_is_quiet_but_not_idle(
    machine, tmp_path, monkeypatch, is_gpu
):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\necho L4, {97 * is_gpu}, 9, 23034, 0\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    one = machine().run(shell("sleep 120" if is_gpu else "while :; do :; done"), stall_seconds=2)
    one.until(lambda: one.status and (one.status.quiet_seconds or 0) > 3)
    assert one.status.stalled_seconds == 0


@linux
@pytest.mark.parametrize(
    "sign",
    [
        "printf .",
        'echo 0.5 > "$SKYNOMAD_PROGRESS_FILE"',
        'touch "$SKYNOMAD_OUTPUT_DIR/part"',
        "touch here",
        "echo more >&3",
    ],
)
def test_each_sign_of_progress_ends_the_quiet(machine, tmp_path, sign):
    job = f"exec 3> {tmp_path}/open; until [ -e {tmp_path}/.cache ]; do sleep 0.1; done"
    one = machine().run(shell(f"{job}; {sign}; sleep 120"))
    one.until(lambda: one.status and (one.status.quiet_seconds or 0) > 1.5)
    (tmp_path / ".cache").touch()
    one.until(lambda: one.status.quiet_seconds < 1.5)


def test_a_setup_is_watched_too(machine):
    one = machine().run(shell("true", setup=("sleep", "120")))
    one.until(lambda: one.status and one.status.quiet_seconds)
    assert one.status.stage is Stage.PREPARING


def strays_after(tmp_path, paths, program=None):
    disk = Disk(tmp_path / "machine")
    disk.make_directories()
    disk.code.mkdir()
    (disk.code / "shipped.py").touch()
    os.utime(disk.code / "shipped.py", (time.time() - 60,) * 2)
    (disk.code / "linked").symlink_to(disk.checkpoint)
    strays = Strays(disk, program or Program(("job",)), (tmp_path / "bucket").as_uri())
    for path, size in paths.items():
        (disk.code / path).parent.mkdir(parents=True, exist_ok=True)
        (disk.code / path).write_bytes(bytes(size))
    strays.look()
    return strays


@pytest.mark.parametrize(
    ("paths", "folder"),
    [
        ({"ckpt/step_5/a.pt": 1, "data/big.bin": 99}, "ckpt"),
        ({"runs/a/b.bin": 9, "notes/c.txt": 1, "logs/train.log": 99}, "runs"),
        ({"model.pt": 1}, "."),
        ({"checkpoint-500/model.pt": 1}, "."),
        ({"a\x1b[2J\n/b": 1}, "a?[2J?"),
        ({"__pycache__/a.pyc": 1, ".cache/b": 1, "e/pyvenv.cfg": 1, "e/bin/x": 1}, None),
        ({"linked/state": 1, "train.log": 1}, None),
    ],
)
def test_the_folder_that_seems_to_hold_the_saves(tmp_path, paths, folder):
    strays = strays_after(tmp_path, paths)
    assert (strays.stray_folder, strays.outside_folder) == (folder, None)


def test_a_path_that_the_command_names_is_looked_at_but_not_our_own_folders(tmp_path):
    paths = {tmp_path / "mine/step_5/a": 1, tmp_path / "bucket/blob": 99}
    strays = strays_after(tmp_path, paths, Program(("job", f"--root={tmp_path}")))
    assert list(strays.files) == [str(tmp_path / "mine/step_5/a")]
    assert strays.outside_folder == str(tmp_path / "mine")


@linux
def test_a_file_that_is_open_elsewhere_is_found(machine, tmp_path):
    (tmp_path / "far").mkdir()
    one = machine().run(shell("exec 3> ../../../far/db; sleep 120"))
    assert one.until(lambda: one.status and one.status.outside_folder) == str(tmp_path / "far")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (
            "mkdir r; touch r/m.pt",
            "with nothing to deliver. Its new files are not delivered: r/m.pt.",
        ),
        ("true", "with nothing to deliver. No new file was found."),
        (
            'touch "$SKYNOMAD_OUTPUT_DIR/a.log" "$SKYNOMAD_CHECKPOINT_DIR/m"',
            "only logs to deliver. Its new files are not delivered: $SKYNOMAD_CHECKPOINT_DIR/m.",
        ),
    ],
)
def test_a_success_without_results_names_the_new_files(machine, command, words):
    status = machine().run(shell(command)).end()
    assert status.stage is Stage.SUCCEEDED
    assert words in status.warning
    assert "output_dir=" in status.warning


def test_a_table_is_a_result(machine):
    assert machine().run(shell('touch x "$SKYNOMAD_OUTPUT_DIR/scores.csv"')).end().warning is None
