"""The errors that users see. Each message names the cause and the way out."""

from collections.abc import Iterable
from typing import Self


class SkyNomadError(Exception):
    """Something that we can explain without a traceback."""

    may_pass = False

    def unless_an_outage(self) -> Self:
        """For a missing Variable or connection. Airflow 3 says the same of one it cannot reach."""
        self.may_pass = True
        return self


class BadArgument(SkyNomadError, ValueError):
    """An argument, or a file that it names, cannot be used."""


def suggest(wrong: str, known: Iterable[str]) -> str:
    """The end of an error about a misspelt name."""
    import difflib

    names = sorted(known)
    close = difflib.get_close_matches(wrong, names, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}Choose from: {', '.join(names)}."
