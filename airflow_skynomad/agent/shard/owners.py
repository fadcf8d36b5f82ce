"""Tells from an output's name which input file it was made from. It does no I/O."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

_SEPARATOR = re.compile(r"[._ -]")
_MOST_WORDS = 12
"""In a name of more words than this, an input's name is looked for only at the start."""


class Owners:
    """Matches outputs to input files by name.

    For example, `a.npy`, `a.txt.json`, `emb_a.npy` and `a/page-1.png` all belong to `a.txt`.
    """

    def __init__(self, files: Mapping[str, int]) -> None:
        """Index the input files. `files` maps each one's path in the input to its index."""
        self._by_name: dict[str, int | None] = {}
        """The index of the input file with each name or stem, or None if several share it."""
        self._found: dict[str, int | None] = {}
        for path, index in files.items():
            folder, slash, name = path.rpartition("/")
            stems = {name, name.rpartition(".")[0] or name, name.partition(".")[0] or name}
            for each in stems | {folder + slash + stem for stem in stems}:
                self._by_name[each] = None if each in self._by_name else index

    def of(self, output: str) -> int | None:
        """Return the index of the one input file that an output is named after, or else None."""
        if output not in self._found:
            names = sorted(_names_in(output), key=len, reverse=True)
            owners = (self._by_name[name] for name in names if name in self._by_name)
            self._found[output] = next(owners, None)
        return self._found[output]


def _names_in(path: str) -> Iterator[str]:
    """Yield the candidates for an input's name in a path, with and without leading folders."""
    parts = path.split("/")
    for depth, part in enumerate(parts):
        ends = [*(found.start() for found in _SEPARATOR.finditer(part)), len(part)]
        for end in filter(None, ends):
            yield from ("/".join([*parts[top:depth], part[:end]]) for top in range(depth + 1))
        last = part.rfind(".") if "." in part else len(part)
        for start in ends if len(ends) <= _MOST_WORDS else ():
            # A number after a word is a counter, as in `part-1`, and an extension is no name.
            words = (part[start + 1 : end] for end in ends if start < end and start < last)
            yield from (each for each in words if not each.isdigit())
