"""This module defines the errors that users see. Each message names the cause and the remedy."""

from collections.abc import Iterable
from typing import Self


class SkyNomadError(Exception):
    """This is the base of the errors whose message explains them without a traceback."""

    may_pass = False
    """This is true if the cause may be temporary, so that trying again can help."""

    def unless_an_outage(self) -> Self:
        """Mark this error as possibly temporary, and return it.

        Airflow 3 reports a Variable or connection that it cannot reach as if it were missing.
        """
        self.may_pass = True
        return self


class BadArgument(SkyNomadError, ValueError):
    """An argument, or a file that it names, cannot be used."""


def suggest(wrong: str, known: Iterable[str]) -> str:
    """Return text that suggests the nearest match for a misspelt name, and lists valid names."""
    import difflib

    names = sorted(known)
    close = difflib.get_close_matches(wrong, names, n=1)
    guess = f"Did you mean {close[0]!r}? " if close else ""
    return f"{guess}Choose from: {', '.join(names)}."
