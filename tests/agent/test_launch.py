import json
import sys
import time

import psutil
import pytest

from airflow_skynomad.agent.protocol import Action, Program, Stage
from airflow_skynomad.checkpoints.head import seal
from airflow_skynomad.checkpoints.transfer import save_folder


def shell(command, **fields):
    return Program(("bash", "-c", command), **fields)


def is_dead(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_shipped_code_runs_after_its_setup_and_its_output_is_delivered(machine, tmp_path):
    script = tmp_path / "code" / "l'été.sh"
    script.parent.mkdir()
    script.write_text('#!/bin/sh\ncat made > "$SKYNOMAD_OUTPUT_DIR/a \\"b\\" é"; printf done')
    script.chmod(0o755)
    one = machine()
    workdir = save_folder(one.store, "job/code/", script.parent)
    setup = ("bash", "-c", "printf 42 > made; echo set up")
    status = one.run(Program(("./l'été.sh",), setup, workdir=workdir)).end()
    assert (status.stage, status.exit_code) == (Stage.SUCCEEDED, 0)
    assert one.results == {'a "b" é': b"42"}
    assert one.log == "set up\ndone\n"


def test_a_job_without_output_delivers_its_checkpoint(machine):
    one = machine().run("(ckpt / 'model').write_text('m'); (ckpt / 'best').symlink_to('model')")
    assert one.end().stage is Stage.SUCCEEDED
    assert one.results == {"model": b"m", "best": b"m"}


def test_arguments_and_variables_arrive_unchanged_but_for_our_own(machine):
    show = "import json, os, sys; print(json.dumps([*sys.argv[1:], os.environ['WORD']]))"
    arguments = ["a 'b' \"é\"", "$HOME *", "$SKYNOMAD_OTHER"]
    ours = "${SKYNOMAD_NODE_RANK}/$SKYNOMAD_NUM_NODES"
    program = Program((sys.executable, "-c", show, *arguments, ours), env={"WORD": "ça $va"})
    one = machine().run(program)
    one.end()
    assert json.loads(one.log) == [*arguments, "0/1", "ça $va"]


@pytest.mark.parametrize(
    ("program", "code", "detail", "lines"),
    [
        (shell("echo a; echo b >&2; exit 3"), 3, "the command exited with code 3", ("a", "b")),
        (shell("true", setup=("bash", "-c", "echo no; exit 4")), 4, "the setup exited", ("no",)),
        (Program(("no-such-program",)), 127, "no-such-program", ()),
        (shell("kill -KILL $$"), 137, "killed by SIGKILL", ()),
    ],
)
def test_a_failure_is_reported_with_its_code_and_last_lines(machine, program, code, detail, lines):
    status = machine().run(program).end()
    assert (status.stage, status.exit_code, status.last_lines) == (Stage.FAILED, code, lines)
    assert detail in status.detail


def test_the_command_waits_for_the_order_to_run(machine):
    one = machine().run(shell("echo ran", setup=("echo", "ready")), Action.PREPARE).until_said()
    beat = one.status.at
    one.until(lambda: one.status.at > beat)
    assert (one.status.stage, one.log) == (Stage.PREPARING, "ready\n")
    one.order(action=Action.RUN)
    assert one.end().stage is Stage.SUCCEEDED


def test_a_machine_without_orders_ends_at_its_limit(machine):
    status = machine().boot(lifetime=0.5).end()
    assert (status.stage, status.detail) == (Stage.STOPPED, "the machine reached its time limit")


def test_the_latest_orders_set_the_limit(machine):
    one = machine().run("idle()").until_said()
    one.order(expires_at=time.time())
    assert one.end().detail == "the machine reached its time limit"


def test_newer_orders_are_refused_while_the_job_goes_on_under_the_last(machine):
    one = machine().run("idle()").until_said()
    one.order(action=Action.STOP, format=2)
    assert "orders record has format 2" in one.until(lambda: one.status.warning)
    assert one.status.stage is Stage.RUNNING
    seal(one.store, one.mailbox.head)
    assert one.end().stage is Stage.STOPPED


def test_a_crash_still_powers_the_machine_off(machine):
    one = machine().boot(store_url="nowhere://bucket")
    assert one.end() is None
    assert one.process.returncode == 1


def test_a_job_that_ignores_sigterm_is_killed_with_all_that_it_started(machine):
    job = """
        import subprocess
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        print(os.getpid(), subprocess.Popen(["sleep", "120"], start_new_session=True).pid)
        idle()
    """
    one = machine().run(job, grace_seconds=0.2).until_said()
    assert one.stop().stage is Stage.STOPPED
    assert [is_dead(int(pid)) for pid in one.log.split()[:2]] == [True, True]


def test_a_superseded_machine_kills_its_job_and_publishes_nothing(machine):
    job = """
        signal.signal(signal.SIGTERM, lambda *_: ((ckpt / "state").write_text("x"), sys.exit()))
        print(os.getpid())
        idle()
    """
    one = machine().run(job).until_said()
    seal(one.store, one.mailbox.head)
    assert one.end().stage is Stage.STOPPED
    assert one.checkpoints == ()
    assert is_dead(int(one.log.split()[0]))
