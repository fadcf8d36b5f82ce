"""This module implements the `fields` parameter, by which Google's APIs return partial answers."""

from __future__ import annotations

import re
from typing import Any


def select(answer: Any, fields: str) -> Any:
    """Return the parts of an answer that `fields` selects.

    `a/b` is b within a, `a(b,c)` is both b and c within it, and `*` is any key.
    """
    paths: list[list[str]] = []
    groups: list[list[str]] = [[]]
    for path, mark in re.findall(r"([^(),]*)([(),])", f"{fields},"):
        if mark == "(":
            groups.append(groups[-1] + path.split("/"))
        elif path:
            paths.append(groups[-1] + path.split("/"))
        if mark == ")":
            groups.pop()
    if len(groups) != 1:
        raise ValueError(f"Invalid field selection {fields}")
    return _keep(answer, paths)


def _keep(value: Any, paths: list[list[str]]) -> Any:
    if [] in paths:
        return value
    if isinstance(value, list):
        return [_keep(each, paths) for each in value]
    within = {key: [path[1:] for path in paths if path[0] in (key, "*")] for key in value}
    return {key: _keep(value[key], rest) for key, rest in within.items() if rest}
