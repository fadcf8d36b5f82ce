"""`progress` under the real agent."""

import sys
import textwrap

import pytest

from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.checkpoints.head import Checkpoint
from tests.agent.conftest import PRELUDE

STEP = r"step (\d+)/(\d+)"
GATE = """
def gate(name):
    while not (ckpt.parents[2] / name).exists(): time.sleep(0.02)
def save(text): (ckpt / "state").write_text(text); commit()
"""


def program(code, progress=STEP, expected_seconds=3600, **fields):
    argv = (sys.executable, "-c", PRELUDE + GATE + textwrap.dedent(code))
    return Program(argv, progress=progress, expected_seconds=expected_seconds, **fields)


def until_fraction(one, fraction):
    one.until(lambda: one.status and one.status.fraction == fraction)


def warning(one):
    return one.until(lambda: one.status and one.status.warning)


def test_a_printed_fraction_is_saved_and_withdrawn_when_the_count_starts_again(machine):
    code = """
        print("noise " * 20 * 100_000, "\\nnoise" * 100_000)
        print("\\rstep 3/4\\r", end="", file=sys.stderr)
        gate("save"); save("1"); gate("epoch"); print("step 1/4"); gate("again"); save("2"); idle()
    """
    one = machine().run(program(code, setup=("echo", "step 1/1")))
    until_fraction(one, 0.75)
    (one.home / "save").touch()
    assert one.until(lambda: one.checkpoints)[0].fraction == 0.75
    assert one.status.warning is None
    (one.home / "epoch").touch()
    assert "fell from 75% to 25%" in warning(one)
    (one.home / "again").touch()
    assert one.until_said().stop().fraction is None
    assert one.checkpoints[0].fraction is None


def test_the_file_wins(machine):
    code = """
        print("step 3/4"); gate("file")
        Path(os.environ["SKYNOMAD_PROGRESS_FILE"]).write_text("0.25"); gate("more")
        print("step 4/4"); idle()
    """
    one = machine().run(program(code))
    until_fraction(one, 0.75)
    (one.home / "file").touch()
    until_fraction(one, 0.25)
    (one.home / "more").touch()
    assert one.until_said().stop().fraction == 0.25


def test_a_pattern_that_never_ends_stops_neither_the_log_nor_saves(machine):
    code = 'print("a" * 100); gate("go"); save("1"); idle()'
    one = machine().run(program(code, r"(a+)+b"))
    assert "took over a second on one line" in warning(one)
    (one.home / "go").touch()
    one.until_said().until(lambda: one.checkpoints)
    assert one.saved() == {"checkpoint/state": b"1"}


def test_a_pattern_that_finds_nothing_is_warned_of_until_it_does(machine):
    one = machine().run(program('gate("go"); print("step 1/2"); idle()', expected_seconds=1))
    assert "found nothing usable" in warning(one)
    (one.home / "go").touch()
    until_fraction(one, 0.5)
    one.until(lambda: one.status.warning is None)


def test_a_real_bar_that_restarts_after_a_move_gives_the_whole_jobs_total(machine):
    first = machine().run(program('save("1"); idle()'))
    [saved, *_] = first.until(lambda: first.checkpoints)
    first.stop()
    # The bar's clock is its own, so that a busy host does not change its pace.
    code = """
        import tqdm.std
        now = [0.0]
        tqdm.std.time = lambda: now[0]
        for _ in tqdm.tqdm(range(3), desc="Loading checkpoint shards"): now[0] += 1
        for step in tqdm.tqdm(range(400, 1000)):
            now[0] += 10
            if step == 410: idle()
    """
    restore = Checkpoint(saved.manifests, saved.size_bytes, 4000.0)
    second = machine().run(program(code, "tqdm", 5000), restore=restore)
    second.until(lambda: second.status and second.status.fraction)
    status = second.status
    assert status.work_seconds / status.fraction == pytest.approx(4000 + 590 * 10, rel=0.02)
