"""`checkpoint_dir` and `output_dir`, through the real agent."""

import shlex
import sys

import pytest

from airflow_skynomad.agent.protocol import Program, Stage
from airflow_skynomad.checkpoints.transfer import save_folder
from airflow_skynomad.clouds.local.machine import End, Machine
from tests.agent.run.test_containers import docker  # noqa: F401

COUNTS = """
mkdir -p "$SAVES" "$OUT"
n=$(($(cat "$SAVES/n" 2>/dev/null || echo 0) + 1))
{before}
echo $n > "$SAVES/n"
echo $n > "$OUT/result-$n"
[ $n = 1 ] || exit 0
trap exit TERM; echo ready; sleep 100 & wait
"""


def program(command, setup=None, **fields):
    return Program(("bash", "-c", command), setup and ("bash", "-c", setup), **fields)


def moved_once(machine, saves, out, before="", **fields):
    """The machine that finished a job which counts its starts."""
    env = {"SAVES": saves, "OUT": out}
    job = program(
        COUNTS.format(before=before), env=env, checkpoint_dir=saves, output_dir=out, **fields
    )
    first = machine().run(job).until_said()
    first.stop()
    second = machine().run(job, restore=first.checkpoints[0])
    assert second.end().stage is Stage.SUCCEEDED, second.log
    return second


OUTPUTS = {"result-1": b"1\n", "result-2": b"2\n"}


@pytest.mark.parametrize(
    ("saves", "out", "also"),
    [
        ("runs/é 1/saves", "out", {}),
        ("run", "run", {"n": b"2\n"}),
        ("out/saves", "out", {"saves/n": b"2\n"}),
        ("saves", "saves/final", {}),
    ],
)
def test_a_script_resumes_from_its_own_folder_and_its_output_is_delivered(
    machine, saves, out, also
):
    assert moved_once(machine, saves, out).results == OUTPUTS | also


@pytest.mark.usefixtures("docker")
@pytest.mark.parametrize("image", [None, "trainer"])
@pytest.mark.parametrize(
    "before", ["", 'rm -rf "$SAVES"; mkdir "$SAVES"', 'mkdir t; rm -r "$SAVES"; mv t "$SAVES"']
)
def test_an_absolute_folder_is_saved_even_if_the_job_replaces_it(machine, tmp_path, image, before):
    saves, out = tmp_path / "opt/ml/checkpoints", tmp_path / "opt/ml/model"
    assert moved_once(machine, str(saves), str(out), before, image=image).results == OUTPUTS
    assert image or list(saves.parent.iterdir()) == []


def test_a_folder_put_in_the_links_place_is_saved_while_the_job_runs(machine):
    command = "rm -r runs; mkdir -p runs/a; cd runs/a; echo 1 > n; sleep 1; echo 2 > n; sleep 100"
    one = machine().run(program(command, checkpoint_dir="runs/a"))
    one.until(lambda: one.checkpoints and one.saved() == {"checkpoint/n": b"2\n"})


def test_a_link_to_elsewhere_in_its_place_is_said_not_to_be_saved(machine):
    one = machine().run(program("rm saves; mkdir b; ln -s b saves", checkpoint_dir="saves"))
    one.end()
    assert "what is there is not being saved" in one.log


@pytest.mark.usefixtures("docker")
@pytest.mark.parametrize("origin", ["workdir", "setup", "image"])
def test_files_already_there_start_the_job_and_give_way_to_a_checkpoint(machine, tmp_path, origin):
    saves = tmp_path / "code" / "saves"
    fields = {"checkpoint_dir": "saves"}
    if origin == "setup":
        fields["setup"] = "mkdir saves; echo seed > saves/seed"
    if origin == "image":
        fields = {"checkpoint_dir": str(saves), "image": "trainer"}
    restore, seen = None, []
    for _ in range(2):
        one = machine()
        if saves.is_symlink():  # The fake's containers share one file system.
            saves.unlink()
        saves.mkdir(parents=True, exist_ok=True)
        (saves / "seed").write_text("seed\n")
        if origin == "workdir":
            fields["workdir"] = save_folder(one.store, "job/code/", saves.parent)
        command = f"cd {fields['checkpoint_dir']}; cat *; rm *; echo saved > n"
        command += "; trap exit TERM; echo ready; sleep 100 & wait"
        one.run(program(command, **fields), restore=restore).until_said().stop()
        restore = one.checkpoints[0]
        seen += [line for line in one.log.splitlines() if line in ("seed", "saved")]
    assert seen == ["seed", "saved"]


@pytest.mark.parametrize("kind", ["folder", "file", "link"])
def test_what_the_user_has_at_an_absolute_path_is_left_alone(machine, tmp_path, kind):
    mine = tmp_path / "mine"
    mine.mkdir()
    (mine / "thesis").write_text("years")
    (tmp_path / "link").symlink_to(mine)
    path = {"folder": mine, "file": mine / "thesis", "link": tmp_path / "link"}[kind]
    status = machine().run(program(f"rm -r {path}", checkpoint_dir=str(path))).end()
    assert (status.stage, "checkpoint_dir=" in status.detail) == (Stage.FAILED, True)
    assert (tmp_path / "link/thesis").read_text() == "years"


def test_two_jobs_never_share_an_absolute_path_and_a_dead_one_gives_it_up(machine, tmp_path):
    saves = tmp_path / "saves"
    saves.mkdir()
    first = machine()
    first.home = tmp_path / "local/disk"
    first.home.mkdir(parents=True)
    command = f"echo 1 > {saves}/n; echo ready; while [ -e {saves}/n ]; do sleep 0.1; done"
    first.run(program(command, checkpoint_dir=str(saves))).until_said()
    status = machine().run(program("true", checkpoint_dir=str(saves))).end()
    assert "another job or node on this host is using it" in status.detail
    first.process.kill()
    first.process.wait()
    Machine(tmp_path / "local").destroy(End(0))
    assert (saves.is_symlink(), list(saves.iterdir())) == (False, [])


@pytest.mark.parametrize("call", ["os.makedirs('saves')", "shutil.rmtree('saves')"])
def test_a_script_that_trips_over_the_link_is_told_why(machine, call):
    command = shlex.join([sys.executable, "-c", f"import os, shutil; {call}"])
    status = machine().run(program(command, checkpoint_dir="saves")).end()
    assert "'saves' is there from the start, as a link" in status.detail


@pytest.mark.usefixtures("docker")
def test_a_container_gets_the_images_value_and_what_setup_exported(machine, monkeypatch):
    monkeypatch.setenv("OF_THE_IMAGE", "host")
    env = {"OF_THE_IMAGE": "a:$OF_THE_IMAGE"}
    one = machine().run(program("echo $OF_THE_IMAGE $B", "export B=b", env=env, image="trainer"))
    one.end()
    assert one.log.splitlines()[-1] == "a:image b"
