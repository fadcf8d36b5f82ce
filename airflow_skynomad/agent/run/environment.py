"""Expands and merges a job's environment variables, and finds the node's address and a port."""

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
    """Return `argv` with the `SKYNOMAD_*` variables expanded, and nothing else changed."""
    if script_of(argv) is not None:
        return list(argv)  # The shell expands them, and respects the user's quoting.
    return [
        _REFERENCE.sub(lambda found: variables.get(found[1] or found[2], found[0]), argument)
        for argument in argv
    ]


def expand_env(
    env: Mapping[str, str], ours: Mapping[str, str], inherited: Callable[[], Mapping[str, str]]
) -> dict[str, str]:
    """Return `env` with our variables and self-references, as in `PATH=bin:$PATH`, expanded.

    Any other `$` is left alone, since it may be part of a password.
    """

    def expanded(name: str) -> str:
        def fill(found: re.Match[str]) -> str:
            wanted = found[1] or found[2]
            own = inherited().get(name, "") if wanted == name else found[0]
            return ours.get(wanted, own)

        return _ANY_REFERENCE.sub(fill, env[name])

    return {name: expanded(name) for name in env}


def over(base: Mapping[str, str], changes: Mapping[str, str | None]) -> dict[str, str]:
    """Return `base` with the changes applied. A value of None removes the variable."""
    return {name: value for name, value in {**base, **changes}.items() if value is not None}
