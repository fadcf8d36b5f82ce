"""A real agent runs scripts of each usual shape through crashes, stalls and a move."""

import sys
import textwrap

import pytest

from airflow_skynomad.agent.protocol import Program, ShardRules, Stage
from airflow_skynomad.agent.shard.records import Assignment, Report, unpack
from airflow_skynomad.checkpoints.records import decode, encode

NAMES = [f"f{n:02}.txt" for n in range(12)]
PRELUDE = """
import os, sys, time, uuid
from pathlib import Path
out = Path(os.environ["SKYNOMAD_OUTPUT_DIR"])
paths = Path(os.environ["SKYNOMAD_FILES"]).read_text().splitlines()
def mark(path):
    with open(os.environ["SKYNOMAD_DONE_FILE"], "a") as done:
        print(path, file=done)
def work(path):
    '''It crashes on a bad file, and on the first machine it hangs on a slow one.'''
    text = Path(path).read_text()
    if "bad" in text:
        raise ValueError("a corrupt header")
    if "slow" in text and "FIRST" in os.environ:
        os.write(1, b"\\nready\\n")  # Another thread's traceback may be halfway through a line.
        time.sleep(120)
    time.sleep(0.03)
    return text
"""
# Each begins a file's output before the work that may fail.
SCRIPTS = {
    "named after its file": """
        for path in paths:
            with open(out / (Path(path).stem + ".out"), "w") as file:
                file.write("<"); file.flush()
                file.write(work(path) + ">\\n")
            mark(path)
    """,
    "a random name in a new folder": """
        for path in paths:
            (folder := out / uuid.uuid4().hex).mkdir()
            with open(folder / "result", "w") as file:
                file.write("<"); file.flush()
                file.write(work(path) + ">\\n")
            mark(path)
    """,
    "a counter": """
        for number, path in enumerate(paths):
            with open(out / f"part-{number}.txt", "w") as file:
                file.write("<"); file.flush()
                file.write(work(path) + ">\\n")
            mark(path)
    """,
    "one file, opened for each": """
        for path in paths:
            text = work(path)
            with open(out / "results.jsonl", "a") as file:
                file.write(f"<{text}>\\n")
            mark(path)
    """,
    "one file, begun at once after each mark": """
        for path in paths:
            with open(out / "results.jsonl", "a") as file:
                file.write("<"); file.flush()
                file.write(work(path) + ">\\n")
            mark(path)
    """,
    "one file, kept open and flushed": """
        with open(out / "results.jsonl", "w") as file:
            for path in paths:
                print(f"<{work(path)}>", file=file, flush=True)
                mark(path)
    """,
    "one file, kept open and buffered": """
        with open(out / "results.jsonl", "w") as file:
            for path in paths:
                print(f"<{work(path)}>", file=file)
                mark(path)
    """,
    "four threads": """
        from concurrent.futures import ThreadPoolExecutor
        def one(path):
            with open(out / (Path(path).name + ".out"), "w") as file:
                file.write("<"); file.flush()
                file.write(work(path) + ">\\n")
            mark(path)
        list(ThreadPoolExecutor(4).map(one, paths))
    """,
}
NEVER_SAVED = ("one file, begun at once after each mark", "one file, kept open and buffered")


def run(one, script, texts, *, env=None, restore=None, program=None, **orders):
    for name, text in texts.items():
        one.store.put(f"job/in/{name}", text.encode())
    pending = {name: index for index, name in enumerate(texts)}
    one.store.put(one.mailbox.assignment, encode(Assignment(pending, "")))
    argv = script
    if isinstance(script, str):
        argv = (sys.executable, "-c", PRELUDE + textwrap.dedent(script))
    rules = ShardRules(len(texts), len(texts), 0.01)
    given = Program(argv, env=env or {}, inputs={"files": "job/in/"}, shard=rules, **program or {})
    return one.run(given, restore=restore, **orders)


def report(one):
    return decode(Report, one.store.get(one.mailbox.shard_report))


def lines(one):
    return sorted(b"".join(one.results.values()).decode().splitlines())


@pytest.mark.parametrize("shape", SCRIPTS)
def test_each_result_is_delivered_once_through_a_bad_file_and_a_move(machine, shape):
    texts = {name: name for name in NAMES} | {NAMES[3]: "bad", NAMES[8]: "slow"}
    first = run(machine(), SCRIPTS[shape], texts, env={"FIRST": "1"}).until_said()
    assert first.stop().stage is Stage.STOPPED
    [saved, *_] = first.checkpoints or [None]
    if shape not in NEVER_SAVED:
        assert saved.files.done_count >= 4
        assert unpack(saved.files.done).isdisjoint({3, 8})

    second = run(machine(), SCRIPTS[shape], texts, restore=saved)
    assert second.end().stage is Stage.SUCCEEDED, second.log
    assert lines(second) == sorted(f"<{text}>" for text in texts.values() if text != "bad")
    [bad] = report(second).set_aside
    assert (bad.name, bad.why) == (NAMES[3], "the command exited with code 1")
    assert bad.last_lines[-1] == "ValueError: a corrupt header"
    assert unpack(report(second).done) == set(range(12)) - {3}


def test_the_shell_recipe_takes_any_name_and_a_folder_of_the_scripts_own(machine):
    recipe = (
        'while IFS= read -r f; do tr a-z A-Z < "$f" > "results/${f##*/}.up" || exit; '
        'echo "$f" >> "$SKYNOMAD_DONE_FILE"; done < "$SKYNOMAD_FILES"'
    )
    texts = {"a b.txt": "one", "d/$(x) é\\.txt": "two", "line\nbreak": "three", "-rf ": "four"}
    one = run(machine(), ("bash", "-c", recipe), texts, program={"output_dir": "results"})
    assert one.end().stage is Stage.SUCCEEDED, one.log
    assert one.results == {
        "a b.txt.up": b"ONE",
        "$(x) é\\.txt.up": b"TWO",
        "line%0Abreak.up": b"THREE",
        "-rf%20.up": b"FOUR",
    }


def test_a_file_on_which_the_command_hangs_is_set_aside(machine):
    texts = {"a": "a", "b": "slow", "c": "c"}
    script, stall = (
        SCRIPTS["named after its file"],
        {"stall_timeout_seconds": 1.5, "stall_seconds": 1.5},
    )
    one = run(machine(), script, texts, env={"FIRST": "1"}, **stall)
    assert one.end().stage is Stage.SUCCEEDED, one.log
    [bad] = report(one).set_aside
    assert (bad.name, "showed no progress" in bad.why, lines(one)) == ("b", True, ["<a>", "<c>"])


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("import nonesuch", "exited with code 1"),
        ("(out / 'all').write_text('done')", "Append each path from $SKYNOMAD_FILES"),
        ("for path in paths: mark(Path(path).stem)", "which is no line of $SKYNOMAD_FILES"),
    ],
)
def test_a_broken_script_fails_the_job_after_four_runs(machine, script, words):
    one = run(machine(), f"print('started')\n{script}", {f"{n}.txt": "" for n in range(200)})
    status = one.end()
    assert (status.stage, words in status.detail) == (Stage.FAILED, True), status.detail
    assert one.log.splitlines().count("started") == 4


def test_a_command_that_fails_after_its_last_file_fails_the_job(machine):
    script = textwrap.dedent(SCRIPTS["named after its file"]) + "sys.exit(5)"
    one = run(machine(), script, {"a": "a", "b": "b"})
    assert (one.end().stage, one.status.exit_code) == (Stage.FAILED, 5)
    assert one.checkpoints[0].files.done_count == 2


def test_a_file_that_the_script_passes_over_is_set_aside(machine):
    script = """
        for path in paths:
            try:
                (out / Path(path).name).write_text(f"<{work(path)}>\\n")
            except ValueError:
                continue
            mark(path)
    """
    one = run(machine(), script, {"a": "a", "b": "bad", "c": "c"})
    assert one.end().stage is Stage.SUCCEEDED, one.log
    assert [(e.name, e.why) for e in report(one).set_aside] == [
        ("b", "the command exited 0 without marking it done")
    ]
