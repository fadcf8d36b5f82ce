"""Commands and setups as people write them, through the real runner and a real bash."""

import os
import re
import shlex
import signal
import subprocess
import sys

import pytest

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.agent.run import causes
from airflow_skynomad.agent.run.job import failure
from airflow_skynomad.agent.run.runner import Runner

PYTHON = shlex.quote(sys.executable)
CRASH = "sh -c 'exit 3'"


class Shell:
    def __init__(self, root):
        self.disk, self._log = Disk(root / "it's é"), Log()
        self.disk.make_directories()
        self.disk.code.mkdir()
        self.runner = Runner(self.disk, self._log, {})

    def run(self, command, name="command", **fields):
        argv = ("bash", "-c", command) if isinstance(command, str) else command
        ours = {"SKYNOMAD_CHECKPOINT_DIR": "/saves"}
        job = self.runner.start(name, argv, Program(argv, **fields), ours)
        assert job.wait(60)
        job.drain()
        self.has_failed_lines = self.runner.has_failed_lines()
        lines = self._log.take().decode().splitlines()
        self.said = "\n".join(line for line in lines if line.startswith("[skynomad]"))
        self.output = [line for line in lines if not line.startswith("[skynomad]")]
        return job


@pytest.fixture
def shell(tmp_path):
    one = Shell(tmp_path)
    yield one
    one.runner.close()


@pytest.mark.parametrize("name", ["setup", "command"])
@pytest.mark.parametrize(
    "script",
    [
        f"{CRASH} 2>&1 | tee log",
        f"cd .\n{CRASH} |& tee log # a comment; here\n\n",
        f"{CRASH} | grep loss | tee log",
        f"echo a | {CRASH} | cat",
        f"{CRASH} | tee log && echo done",
        f"set -eu; {CRASH} \\\n | cat",
        f"{CRASH} | while read -r line; do echo $line; done",
        f"for i in 1; do\n{CRASH} | cat\ndone",
    ],
)
def test_a_failed_stage_of_the_last_pipeline_fails_the_job(shell, script, name):
    end = failure(name, shell.run(script, name))
    assert end.exit_code == 3
    assert "In its pipeline" in end.detail


@pytest.mark.parametrize("name", ["setup", "command"])
@pytest.mark.parametrize(
    "script",
    [
        "yes | head -1",
        "yes | head -1 && echo next",
        "set -e; if yes | grep -q y; then echo found; fi",
        "set -e\nn=$(echo a | grep b | wc -l)\necho $n",
        "echo a | grep b | wc -l",
        "echo a | grep b | while read -r x; do echo $x; done",
        "echo a | grep b\n[ -f x ]\ni=0; ((i++))\necho $i",
        "false || echo handled\n[ -f x ] && echo no\nif false; then :; fi\necho end",
        "mkdir -p made; cd $_; basename $(pwd | cat)",
        "true | cat\necho ${PIPESTATUS[@]} $? $# $LINENO",
        "cat <<END\na; b\nc | d\nEND",
        "cat <<END\nnever ended; x\n  END",
        "echo 'a;\nb' \\\n c \\; d",
        "cat <<END | cat\nit's; one\nEND",
        "true &&\necho one",
        "false &&\necho one",
        "case a in a) echo one;; b) echo two;; esac",
        "trap 'echo bye' EXIT\necho hello",
        "echo one &\nwait # done; really",
        "true & true & wait; echo $? $(jobs -p | wc -l)",
        "set -eu\nsleep 0.1 &\nwait\necho $? $SHELLOPTS",
        "sleep 100 &\nkill $!\nwait\necho ended",
        f"{CRASH} &\nwait $! || echo handled $?",
        "f() { true & wait; }; export -f f; bash -c f; echo $((6 & 3))",
        "cat <<END &\na & b\nEND\nwait # c & d",
        "case a in a) true & ;; esac; { true & }; (true &); wait",
        f"{CRASH} || true &\ngrep -q x /dev/null &\nwait",
        "sleep 100 >/dev/null 2>&1 &\np=$!; disown\nwait\nkill $p",
        "trap : USR1; sleep 100 &>/dev/null & p=$!\n"
        "while sleep 0.2; do kill -USR1 $$; done &>/dev/null &\nwait || echo $?; kill $p $!",
        "echo 'a&b' c\\&d 2>&1",
        "set -eu\nIFS=,\nf() { echo in; }\nf",
        "echo a\nexit 4\necho b",
        f"echo a\n{CRASH} || exit\necho b",
        f"set -eu\nf() {{ {CRASH} || exit; }}\nf\necho b",
        "trap 'echo bye $? >&2; exit' EXIT\nexit 4",
        "(exit 4) || echo $?; echo $(exit 5; echo b) a",
        "echo a; fi",
    ],
)
def test_a_script_without_a_hidden_failure_does_what_it_does_in_bash(shell, script, name):
    job = shell.run(script, name)
    plain = subprocess.run(
        ["bash", "-c", script],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        cwd=shell.disk.code,
        text=True,
        check=False,
    )
    assert (job.exit_code, shell.output) == (plain.returncode, plain.stdout.splitlines())
    assert (shell.said, shell.has_failed_lines) == ("", False)


@pytest.mark.parametrize("name", ["setup", "command"])
@pytest.mark.parametrize(
    ("script", "line"),
    [
        (f"true\n{CRASH}\necho later", 2),
        (f"{CRASH}; echo later", 1),
        (f"{CRASH} | tee log\necho later", 1),
        (f"for i in 1 2; do\n\n{CRASH}\ndone\necho later | cat", 3),
        (f"true && {CRASH}\necho later; exit 0", 1),
    ],
)
def test_an_earlier_line_that_fails_is_named_and_later_ones_run(shell, script, line, name):
    assert shell.run(script, name).exit_code == 0
    assert (shell.output, shell.has_failed_lines) == (["later"], True)
    assert shell.said.count(f"Line {line} of the {name} failed") == 1
    assert f"`{CRASH}` exited with code 3" in shell.said
    assert "set -e" in shell.said


@pytest.mark.parametrize("name", ["setup", "command"])
@pytest.mark.parametrize(
    ("script", "line"),
    [
        (f"set -eo pipefail\ntrue &\n{CRASH} &\nwait", 3),
        (f"{CRASH} & true & wait", 1),
        (f"{CRASH} &\nsleep 0.3\ntrue &\nwait\necho later", 1),
        (f"set -u; IFS=,\nfor i in 1 2; do\n{CRASH} &\ndone\nwait; echo later", 3),
        (f"(true) &\n(cd .; {CRASH}) &\n(true) &\nwait", 2),
        (f"f() {{\n{CRASH} &\ntrue &\nwait\n}}\nf", 2),
        (f"set -o pipefail; true &\n{{ sleep 2 && {CRASH}; }} | cat &\nwait", 2),
        (f"{CRASH} & a=$!\ntrue & b=$!\nwait $a $b", 1),
        (f"{CRASH} &\nwhile kill -0 $! 2>/dev/null; do sleep 0.05; done\necho later", 1),
    ],
)
def test_a_background_job_that_fails_unseen_is_named(shell, script, line, name):
    assert (shell.run(script, name).exit_code, shell.has_failed_lines) == (0, True)
    (said,) = shell.said.splitlines()
    assert f"Line {line} of the {name} failed" in said
    assert re.search(f"background job `.*{CRASH}.*` exited with code 3", said)


def test_a_background_job_that_the_kernel_kills_is_named(shell):
    shell.run("ulimit -c 0\nsh -c 'kill -SEGV $$' &\nwait")
    assert "`sh -c 'kill -SEGV $$'` exited with code 139" in shell.said


def test_python_cut_off_by_head_succeeds_and_keeps_the_checkpoint_in_case_it_crashed(shell):
    assert shell.run(f"{PYTHON} -c 'while True: print(1)' | head -1").exit_code == 0
    assert shell.has_failed_lines


def test_a_script_that_stops_at_its_failure_is_not_told_to(shell):
    assert shell.run(f"set -e\n{CRASH}\necho later").exit_code == 3
    assert (shell.output, shell.said) == ([], "")


@pytest.mark.parametrize(
    "script",
    [
        "{}",
        "true & {}",
        "cd . && {}",
        "cd .; {} 'a|b;'",
        "echo | cat\n{}",
        "{} $(echo | cat || :) trap",
    ],
)
def test_the_last_command_takes_the_shells_place_wherever_bash_would_let_it(shell, script):
    script = script.format("sh -c 'echo $PPID'")
    plain = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True)
    shell.run(script)
    parent = str(os.getpid())
    assert (shell.output[-1] == parent) == (plain.stdout.split()[-1] == parent)


def test_env_expands_our_variables_and_its_own_name_and_nothing_else(shell, monkeypatch):
    monkeypatch.setenv("TOOLS", "/old")
    env = {"A": "$SKYNOMAD_CHECKPOINT_DIR/run", "TOOLS": "/new:${TOOLS}:$TOOLSET"}
    env |= {"B": "pa$$word $HOME $A ${", "NOT_SET": "x$NOT_SET"}
    shell.run(("printenv", *env), env=env)
    assert shell.output == ["/saves/run", "/new:/old:$TOOLSET", "pa$$word $HOME $A ${", "x"]


@pytest.mark.parametrize("name", ["setup", "command"])
@pytest.mark.parametrize(
    ("ending", "code"),
    [
        ("true", 0),
        (CRASH, 3),
        ("exit 4", 4),
        (f"set -e; {CRASH}; true", 3),
        (f"{CRASH} || exit", 3),
    ],
)
@pytest.mark.parametrize(
    "trap",
    [
        "trap 'echo bye; exit' INT TERM EXIT",
        "set -ET; trap 'echo bye; false || exit' 0",
        "set -o posix; leave() { echo bye; exit; }; trap 'true; leave' EXIT",
        "trap 'echo no' EXIT; begin() { trap 'echo bye; exit' EXIT; }; A=1 begin",
        "echo \"trap 'echo bye; exit' EXIT\" > env.sh; . env.sh",
        "set -a; trap \"bash -c 'true; exit' && echo bye; exit\" EXIT",
    ],
)
def test_a_bare_exit_in_an_exit_trap_keeps_the_scripts_exit_code(shell, trap, ending, code, name):
    job = shell.run(f"{trap}\n{ending}", name)
    assert (job.exit_code, shell.output) == (code, ["bye"])


@pytest.mark.parametrize("name", ["setup", "command"])
@pytest.mark.parametrize("call", ["main() {{ {body}; }}; main", ". run.sh"])
@pytest.mark.parametrize("ending", ["exit 3", f"set -e; {CRASH}"])
def test_a_function_or_file_that_traps_exit_and_fails_keeps_its_code(shell, ending, call, name):
    body = f"trap 'echo bye; exit' EXIT; {ending}"
    (shell.disk.code / "run.sh").write_text(body)
    job = shell.run(f"{call.format(body=body)}\necho never", name)
    assert (job.exit_code, shell.output) == (3, ["bye"])


@pytest.mark.parametrize("name", ["setup", "command"])
def test_watching_a_script_does_not_make_bash_handle_sigterm(shell, name):
    """If it did, its children would not be told to save, and a new one could miss a `kill`."""
    shell.run("f() { :; }; f; grep SigCgt /proc/$$/status; true", name)
    handled = int(shell.output[0].split()[1], 16)
    assert not handled & 1 << (signal.SIGTERM - 1)


def test_a_failed_stage_of_the_last_pipeline_is_seen_beside_an_exit_trap(shell):
    job = shell.run(f"trap 'echo bye; exit' EXIT\n{CRASH} | tee log")
    assert (job.exit_code, shell.output) == (3, ["bye"])


@pytest.mark.parametrize(
    "ending",
    [
        "",
        "\nexit 0",
        "; trap 'true' EXIT",
        "; trap 'true' EXIT; exit 0",
        "; finish() { exit; }; finish",
        "; echo 'exit 0' > last.sh; . last.sh",
        "; trap '(unset URL; exit 0)' EXIT",
    ],
)
def test_what_the_setup_activates_is_active_for_the_command(shell, ending):
    shell.runner.secrets = {"TOKEN": "hunter2"}
    setup = (
        f"{PYTHON} -m venv --without-pip e && . e/bin/activate; cd e; unset GONE\n"
        f'export URL="$TOKEN\n=é"{ending}'
    )
    assert shell.run(setup, "setup", env={"GONE": "1"}).exit_code == 0
    show = "import os, sys; print(sys.prefix, os.getcwd(), os.getenv('GONE'), os.getenv('URL'))"
    shell.run(("python3", "-c", show), env={"GONE": "1"})
    assert shell.output == [f"{shell.disk.code}/e {shell.disk.code} None hunter2", "=é"]
    files = [path for path in shell.disk.root.rglob("*") if path.is_file()]
    assert not any(b"hunter2" in path.read_bytes() for path in files if not path.is_symlink())


@pytest.mark.parametrize(
    ("script", "explanation"),
    [
        ("kill -KILL $$", "out of memory"),
        ("sh -c 'kill -KILL $$' | cat", "out of memory"),
        ("ulimit -c 0; sh -c 'kill -SEGV $$'; exit $?", "segmentation fault"),
        ("ulimit -c 0; kill -BUS $$", "/dev/shm"),
        ("ulimit -c 0; kill -ILL $$", "illegal instruction"),
        ("touch x; ./x", "chmod +x"),
        ("no-such-program", "was not found"),
        ("echo x > /dev/full", "disk is full"),
        ("echo 'OutOfMemoryError: CUDA out of memory.'; seq 100; exit 1", "GPU ran out"),
        ("echo 'traceback : Signal 7 (SIGBUS) received by PID 12'; exit 1", "/dev/shm"),
    ],
)
def test_each_death_is_explained(shell, script, explanation):
    if "/dev/full" in script and not os.path.exists("/dev/full"):
        pytest.skip("needs /dev/full")
    assert explanation in failure("command", shell.run(script)).detail


def test_the_kernel_is_blamed_only_if_it_has_killed():
    assert "the kernel killed" in causes.explain(137, has_run_out_of_memory=True)
    assert "usually" in causes.explain(137)
    assert causes.explain(1, "ValueError", has_run_out_of_memory=True) is None


@pytest.mark.parametrize("command", ["./run.sh", "cd . && bash run.sh", ("./run.sh",)])
@pytest.mark.parametrize(
    ("text", "fault"),
    [(b"#!/bin/bash\r\nfalse\r\n", "CRLF"), (b"\xef\xbb\xbf#!/bin/bash\nfalse\n", "(BOM)")],
)
def test_a_script_spoilt_by_an_editor_is_named(shell, command, text, fault):
    (shell.disk.code / "run.sh").write_bytes(text)
    (shell.disk.code / "run.sh").chmod(0o755)
    try:
        end = failure("command", shell.run(command))
    except End as unstarted:
        end = unstarted
    assert "run.sh was saved with" in end.detail
    assert fault in end.detail


def test_python_reads_what_an_editor_on_windows_saved(shell):
    (shell.disk.code / "a.py").write_bytes(b"\xef\xbb\xbf#!/usr/bin/python3\r\nprint(1)\r\n")
    shell.run(f"{PYTHON} ./a.py")
    assert (shell.output, shell.said) == (["1"], "")
