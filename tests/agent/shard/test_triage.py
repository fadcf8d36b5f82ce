"""Tests which files each run is given, with fake scripts that fail on chosen files."""

import random

import pytest

from airflow_skynomad.agent.shard.triage import Triage


def in_batches(size):
    def script(files, bad):
        marked = []
        for start in range(0, len(files), size):
            if bad.intersection(batch := files[start : start + size]):
                return marked, True
            marked += batch
        return marked, False

    return script


def backwards(files, bad):
    return in_batches(1)(files[::-1], bad)


def swallowing(files, bad):
    return [each for each in files if each not in bad], False


def play(script, count, bad, *, tolerance=0, known_bad=(), failures=None):
    triage = Triage(
        range(count), failures or {}, known_bad=known_bad, has_worked=False, tolerance=tolerance
    )
    done, set_aside, failed_runs = [], [], 0
    while not triage.is_broken and (files := triage.next_run()):
        marked, has_failed = script(files, set(bad))
        done += marked
        failed_runs += has_failed or not marked
        if triage.ended(set(marked), set(marked), has_failed=has_failed):
            set_aside += files
    return sorted(done), sorted(set_aside), failed_runs, triage.is_broken


@pytest.mark.parametrize(
    "script", [in_batches(1), in_batches(32), in_batches(10**6), backwards, swallowing]
)
def test_just_the_bad_files_are_set_aside_and_the_others_are_done_once(script):
    for seed in range(40):
        draws = random.Random(seed)
        count = draws.choice([1, 2, 5, 40, 1000])
        bad = sorted(draws.sample(range(count), draws.randint(0, min(3, 1 + count // 10))))
        done, set_aside, _, is_broken = play(script, count, bad, tolerance=3)
        assert (set_aside, is_broken) == (bad, False), seed
        assert done == [each for each in range(count) if each not in bad], seed


@pytest.mark.parametrize("bad", [0, 17, 999])
def test_a_bad_file_costs_three_crashes(bad):
    assert play(in_batches(1), 1000, [bad])[1:] == ([bad], 3, False)


@pytest.mark.parametrize("count", [5, 300, 50_000])
@pytest.mark.parametrize("tolerance", [0, 10**6])
def test_a_script_that_fails_on_everything_is_stopped_after_four_runs(count, tolerance):
    assert play(in_batches(1), count, range(count), tolerance=tolerance) == ([], [], 4, True)


def test_a_script_that_breaks_halfway_is_stopped_early_too():
    done, set_aside, failed_runs, is_broken = play(in_batches(1), 1000, range(500, 1000))
    assert (len(done), set_aside, is_broken) == (500, [], True)
    assert failed_runs <= 12


def test_a_block_of_bad_files_within_the_tolerance_is_set_aside():
    assert play(in_batches(1), 100, range(70, 100), tolerance=30)[1] == list(range(70, 100))


def test_files_that_failed_on_an_earlier_night_are_no_sign_of_a_broken_script():
    bad = list(range(30))
    assert play(in_batches(1), 30, bad, known_bad=bad)[1::2] == (bad, False)


def test_an_earlier_machines_failures_count():
    assert play(in_batches(1), 10, [4], failures={4: 1})[1:3] == ([4], 1)
