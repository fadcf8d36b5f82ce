"""This module checks the `progress` argument."""

from __future__ import annotations

import re

from airflow_skynomad.agent.printed.pattern import TQDM, Pattern
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.limits import check_size

_FLAGS = {re.ASCII: "a", re.IGNORECASE: "i", re.MULTILINE: "m", re.DOTALL: "s", re.VERBOSE: "x"}
_FORMS = (
    r'Give "tqdm", a pattern with groups for done and total such as r"step (\d+)/(\d+)", or one '
    r'with a single group such as r"(\d+)%". Write any other group as (?:...).'
)


def read_progress(name: str, value: object) -> str:
    """Return the progress pattern as text that can be sent to a machine, or raise `BadArgument`."""
    if isinstance(value, re.Pattern) and isinstance(value.pattern, str):
        flags = "".join(letter for flag, letter in _FLAGS.items() if value.flags & flag)
        text = f"(?{flags}){value.pattern}" if flags else value.pattern
    elif isinstance(value, str):
        text = value
    else:
        raise BadArgument(f"{name}={value!r} is not a pattern. {_FORMS}")
    check_size(name, text)
    if text != TQDM:
        try:
            Pattern(text)
        except (RecursionError, OverflowError):
            raise BadArgument(f"{name} is nested or repeated too often to compile.") from None
        except ValueError as error:
            raise BadArgument(f"{name}={value!r} {error}. {_FORMS}") from None
    return text
