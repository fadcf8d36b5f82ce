"""Hides secrets in a machine's logs and status messages."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable

_SHORTEST_LINE = 4
"""Shorter lines of a multi-line secret are punctuation, such as JSON's braces, and stay visible."""


class Mask:
    """A `Mask` replaces secrets with `***`.

    It matches each line of a secret separately, since the lines may be printed far apart.
    """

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
        """Return the first `size` bytes as masked text.

        A secret that spans the cut is masked too.
        """
        if self.longest:
            found = self._pattern.finditer(data, 0, size + self.longest)
            size = max([size, *(match.end() for match in found if match.start() < size)])
            return self._pattern.sub(b"***", data[:size]).decode(errors="replace")
        return data[:size].decode(errors="replace")
