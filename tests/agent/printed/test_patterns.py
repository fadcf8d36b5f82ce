"""Tests how a user's own pattern turns the job's output into fractions done."""

import contextlib

import pytest

from airflow_skynomad.agent.printed.counter import Count, Counter
from airflow_skynomad.agent.printed.lines import KEPT_BYTES, Lines
from airflow_skynomad.agent.printed.search import Unusable
from airflow_skynomad.agent.run.progress import Progress
from airflow_skynomad.checkpoints.head import Checkpoint

STEP = r"step (\d+)/(\d+)"


def fractions(pattern, *reads):
    lines, found = Lines(), []
    with contextlib.closing(Counter(pattern)) as counter:
        for data in reads:
            lines.feed(0, data)
            found += [count.value for count in counter.read(lines.take())]
    return found


@pytest.mark.parametrize(
    ("pattern", "line", "expected"),
    [
        (STEP, "é step 25/100 loss 0.3", [0.25]),
        (STEP, "\x1b[1;32mstep \x1b[0m25\x1b[2m/100\x1b[K", [0.25]),
        (STEP, "step 5/10,000, loss 1", [0.0005]),
        (STEP, "step 500/2k", [0.25]),
        (STEP, "step 5/20, 300 left", [0.25]),
        (STEP, "step 101/100", [1]),
        (STEP, "step 0/0", []),
        (r"(\S+) of (\S+)", "1.5e3 of 6_000.", [0.25]),
        (r"(\S+) of (\S+)", "12.5k of 1M", [0.0125]),
        (r"(\S+) of (\S+)", "500M of 2B tokens", [0.25]),
        (r"(\S+) of (\S+)", "none of 5", []),
        (r"(\d+),(\d+)", "50,200", [0.25]),
        (r"of (?P<total>\d+): (\d+)", "of 8: 2", [0.25]),
        (r"(train|fit) (?P<total>\d+) (?P<done>\d+)", "fit 8 2", [0.25]),
        (r"(\d+)/(\d+)|waiting", "waiting", []),
        (r"done=(\S+)", "done=.25", [0.25]),
        (r"done=(\S+)", "done=0.5%", [0.005]),
        (r"done=(\d+)", "done=1 %", [0.01]),
        (r"(\d{1,3})%", "12.95%", [0.1295]),
        (r"\[(\d+)\]%", "[25]%", [0.25]),
        (r"(a|b) (?P<percent>\d+)", "a 1", [0.01]),
    ],
)
def test_numbers_are_read_as_people_print_them(pattern, line, expected):
    assert fractions(pattern, f"{line}\n".encode()) == pytest.approx(expected)


def test_a_line_is_read_only_once_it_is_whole_however_it_is_split():
    output = "\ré step \x1b[1m5/1000\rstep 6/1000\r\nstep 7/10".encode()
    assert fractions(f"(?:é |^){STEP}", *(bytes([byte]) for byte in output)) == [0.005, 0.006]


def test_a_long_line_is_passed_over_and_not_cut():
    start = b"x" * 1991 + b"step 5/10"
    assert fractions(STEP, start, b"00", b"0 step 9/10", b"\nstep 1/4\n") == [0.25]


def test_of_a_burst_only_the_whole_lines_of_its_tail_are_kept():
    lines = Lines()
    lines.feed(0, b"step 1")
    lines.take()
    for data in (b"/1000\neval ", b"step 9/10\n".ljust(KEPT_BYTES, b"\n"), b"last\n"):
        lines.feed(1, data)
    assert [line.text for line in lines.take()] == ["last"]


def test_a_small_rollback_is_followed():
    assert fractions(STEP, b"step 5/10\nstep 4/10\n") == [0.5, 0.4]


@pytest.mark.parametrize(
    ("pattern", "output", "why"),
    [
        (STEP, b"step 9/10\nstep 8/10\nstep 1/10\n", "fell from 90% to 10%"),
        (r"done (\d+)", b"done 1\ndone 2\n", "found 200% done"),
        (r"(a+)+b", b"a" * 100 + b"\n", "took over a second"),
        (r"(\d+", b"", "on this machine's Python is not a regular expression"),
    ],
)
def test_a_pattern_that_shows_itself_wrong_is_given_up(pattern, output, why):
    with pytest.raises(Unusable, match=why):
        fractions(pattern, output)


def test_a_save_gets_the_fraction_that_was_printed_before_it(tmp_path):
    progress = Progress(tmp_path / "file", Checkpoint((), 0, 50.0, 0.1), 0, 1.0)
    for at, value in [(10, 0.2), (10.01, 0.3), (10.02, 0.4), (20, 0.5)]:
        progress.note_printed(Count(at, value))
    assert [progress.fraction(at) for at in (5, 15, 25)] == [0.1, 0.4, 0.5]
    progress.forget_printed()
    assert [progress.fraction(at) for at in (5, 15, 25)] == [None] * 3
