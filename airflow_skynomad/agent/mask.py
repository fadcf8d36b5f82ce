"""Hiding secrets in what a machine says."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable

_SHORTEST_LINE = 4
"""A line of a longer secret that is shorter than this is punctuation, such as JSON's braces."""


class Mask:
    """Works line by line, since the lines of one secret may be printed far apart."""

    def __init__(self, values: Iterable[str] = ()) -> None:
        forms = set()
        for value in map(str.strip, values):
            lines = [line.strip() for line in value.splitlines()]
            forms |= {value, json.dumps(value)[1:-1], repr(value)[1:-1]}
            forms |= {line for line in lines if len(line) >= _SHORTEST_LINE} or set(lines)
        encoded = [form.encode(errors="replace") for form in forms if form]
        encoded.sort(key=len, reverse=True)
        self.longest = len(encoded[0]) if encoded else 0
        self._pattern = re.compile(b"|".join(map(re.escape, encoded)) or b"(?!)")

    def text(self, text: str) -> str:
        data = text.encode(errors="replace")
        return self.start(data, len(data))

    def start(self, data: bytes, size: int) -> str:
        """The first `size` bytes. A secret that the cut goes through is hidden too."""
        if self.longest:
            found = self._pattern.finditer(data, 0, size + self.longest)
            size = max([size, *(match.end() for match in found if match.start() < size)])
            return self._pattern.sub(b"***", data[:size]).decode(errors="replace")
        return data[:size].decode(errors="replace")
