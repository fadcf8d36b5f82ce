import threading

import pytest

from airflow_skynomad.clouds import calls
from airflow_skynomad.clouds.signals import Signal
from tests.fakes.signals import Clock, settle


@pytest.fixture
def clock(monkeypatch):
    calls.reset()
    yield Clock(monkeypatch)
    calls.reset()


def test_failures_double_the_pause_up_to_six_hours_and_an_answer_ends_that(clock, caplog):
    signal, asked_at = Signal("account"), []

    def look_up():
        asked_at.append(clock.minutes)
        if clock.minutes < 1000:
            raise OSError("no route")
        return 0.5

    for clock.minutes in range(0, 1370, 5):
        signal.read("zone", 1, look_up)
        settle()
    assert asked_at == [0, 20, 60, 140, 300, 620, 980, 1340, 1350, 1360]
    assert signal.read("zone", 1, look_up) == 0.5
    assert caplog.messages == ["Going on without a capacity score for zone: no route"]


def test_a_score_expires_while_the_next_call_hangs(clock):
    signal, answered = Signal("account"), threading.Event()
    assert signal.read("zone", 1, lambda: 0.5) is None
    settle()
    seen = []
    for clock.minutes in (10, 29, 30):
        seen.append(signal.read("zone", 1, lambda: answered.wait() and 0.7))
    answered.set()
    settle()
    assert seen == [0.5, 0.5, None]


def test_an_account_makes_four_calls_at_once_and_holds_up_no_other(clock):
    began, answered, count = threading.Semaphore(0), threading.Event(), []

    def hang():
        count.append(1)
        began.release()
        answered.wait()

    for zone in "abcdefgh":
        Signal("slow").read(zone, 1, hang)
    Signal("other").read("a", 1, began.release)
    for _ in range(4 + 1):
        began.acquire()
    at_once = len(count)
    answered.set()
    settle()
    assert (at_once, len(count)) == (4, 8)
