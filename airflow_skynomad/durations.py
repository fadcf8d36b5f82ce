"""This module reads and writes durations in everyday forms, such as "1h30m" or "90 seconds"."""

from __future__ import annotations

import re
from datetime import timedelta

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.limits import DURATIONS, check_size

_UNITS = {
    name: seconds
    for seconds, names in [
        (0.001, "ms"),
        (1, "s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (86400, "d day days"),
        (604800, "w week weeks"),
    ]
    for name in names.split()
}
_TERM = r"(\d+(?:\.\d*)?|\.\d+)\s*([a-z]+)[\s,]*"
# A template renders a timedelta in this form: "1 day, 2:30:00".
_CLOCK = r"(?:(\d+) days?, )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)"
_LONGEST = timedelta(days=365_250)
"""This limit keeps today plus a few durations within the dates that Python can represent."""


def parse_duration(name: str, value: object, *, allow_zero: bool = False) -> timedelta:
    """Return the argument or flag `name` as a timedelta, within the limits for that name."""
    check_size(name, value)
    duration = _read(value) if isinstance(value, str) else value
    if not isinstance(duration, timedelta):
        # Text may come from a flag or a setting, which cannot hold a timedelta.
        kind = "a number" if isinstance(value, str) else "a timedelta, or text"
        raise BadArgument(
            f"{name}={value!r} is not a duration. "
            f'Give {kind} with a unit such as "14h", "1h30m" or "90s".'
        )
    if duration < timedelta(0) or not (duration or allow_zero):
        least = "zero or more" if allow_zero else "more than zero"
        raise BadArgument(f'{name}={value!r} must be {least}, for example "30m".')
    shortest, longest = DURATIONS.get(name.lstrip("-").replace("-", "_"), (duration, duration))
    if duration < shortest:
        raise BadArgument(f"{name}={value!r} must be at least {shortest.total_seconds():g}s.")
    if duration > longest:
        raise BadArgument(f"{name}={value!r} must be at most {longest.days:,} days.")
    if duration > _LONGEST:
        raise BadArgument(f"{name}={value!r} must be at most 1,000 years.")
    return duration


def _read(text: str) -> timedelta | None:
    text = text.strip().lower()
    sign, text = (-1, text[1:]) if text.startswith("-") else (1, text)
    if clock := re.fullmatch(_CLOCK, text):
        terms = list(zip(clock.groups("0"), "dhms", strict=True))
    elif re.fullmatch(f"(?:{_TERM})+", text):
        terms = re.findall(_TERM, text)
    else:
        return None
    try:
        return sign * timedelta(seconds=sum(float(n) * _UNITS[unit] for n, unit in terms))
    except (KeyError, OverflowError):
        return None


def format_duration(seconds: float) -> str:
    """Return a duration as text with at most two units, such as "2d 3h", "1h 30m" or "45s"."""
    if seconds < 0:
        return f"-{format_duration(-seconds)}"
    if seconds < 10:
        return f"{round(seconds, 1):g}s"
    minutes, secs = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    parts = [(days, "d"), (hours, "h"), (minutes, "m"), (secs, "s")]
    first = next(index for index, (count, _) in enumerate(parts) if count)
    return " ".join(f"{count}{unit}" for count, unit in parts[first : first + 2] if count)
