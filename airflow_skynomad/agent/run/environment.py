"""Expanding variables, and laying a job's over the machine's."""

from __future__ import annotations

import os
import re
import socket
from collections.abc import Callable, Mapping, Sequence

from airflow_skynomad.agent.run.shell import script_of

_REFERENCE = re.compile(r"\$(?:(SKYNOMAD_\w+)|\{(SKYNOMAD_\w+)\})", re.ASCII)
_ANY_REFERENCE = re.compile(r"\$(?:(\w+)|\{(\w+)\})", re.ASCII)

LOOPBACK = "127.0.0.1"


def own_address() -> str:
    return os.environ.get("SKYNOMAD_NODE_ADDRESS") or LOOPBACK


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("", 0))
        return int(listener.getsockname()[1])


def expand(argv: Sequence[str], variables: Mapping[str, str]) -> list[str]:
    """Fill in our own variables, and leave every other character as it is."""
    if script_of(argv) is not None:
        return list(argv)  # The shell does it, with regard to the user's quoting.
    return [
        _REFERENCE.sub(lambda found: variables.get(found[1] or found[2], found[0]), argument)
        for argument in argv
    ]


def expand_env(
    env: Mapping[str, str], ours: Mapping[str, str], inherited: Callable[[], Mapping[str, str]]
) -> dict[str, str]:
    """Fill in our own variables and each one's own name. Any other `$` may be a password's."""

    def expanded(name: str) -> str:
        def fill(found: re.Match[str]) -> str:
            wanted = found[1] or found[2]
            own = inherited().get(name, "") if wanted == name else found[0]
            return ours.get(wanted, own)

        return _ANY_REFERENCE.sub(fill, env[name])

    return {name: expanded(name) for name in env}


def over(base: Mapping[str, str], changes: Mapping[str, str | None]) -> dict[str, str]:
    """None unsets."""
    return {name: value for name, value in {**base, **changes}.items() if value is not None}
