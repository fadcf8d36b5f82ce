from datetime import timedelta

import pytest

from airflow_skynomad.durations import format_duration, parse_duration
from airflow_skynomad.errors import BadArgument


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("14h", 50_400),
        ("1h30m", 5_400),
        (" 1 Hour, 30 minutes ", 5_400),
        ("1.5d", 129_600),
        ("250ms", 0.25),
        (str(timedelta(days=1, hours=2, seconds=3)), 93_603),
        (timedelta(minutes=6), 360),
    ],
)
def test_reads_durations_as_people_write_them(text, seconds):
    assert parse_duration("work", text).total_seconds() == seconds


@pytest.mark.parametrize("value", ["", "14", 14, "h", "14 parsecs", "1,5h", "1e400h", "2:30", None])
def test_an_unreadable_duration_names_the_argument_and_the_fix(value):
    with pytest.raises(BadArgument, match=r'work=.* is not a duration.*"14h"'):
        parse_duration("work", value)


@pytest.mark.parametrize("value", ["-1h", "0s", timedelta(seconds=-1)])
def test_a_duration_must_be_positive(value):
    with pytest.raises(BadArgument, match="must be more than zero"):
        parse_duration("work", value)


def test_zero_can_be_allowed():
    assert parse_duration("margin", "0m", allow_zero=True) == timedelta(0)


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "0s"), (1.26, "1.3s"), (59.6, "1m"), (5_430, "1h 30m"), (183_600, "2d 3h"), (-45, "-45s")],
)
def test_formats_to_two_units(seconds, text):
    assert format_duration(seconds) == text


def test_a_duration_that_no_date_could_hold_is_refused():
    with pytest.raises(BadArgument, match="deadline='9999999d' must be at most 1,000 years"):
        parse_duration("deadline", "9999999d")
