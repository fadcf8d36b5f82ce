"""This module defines the requests and the replies of the emulated clouds."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from email.message import Message
from xml.sax.saxutils import escape


class Unsupported(Exception):
    """This error says that the product made a call which no emulator knows."""


@dataclass(frozen=True)
class Request:
    """A request is one parsed HTTP call to an emulated cloud."""

    method: str
    path: str
    """The URL's path, with percent escapes decoded."""
    query: Mapping[str, str]
    headers: Message
    body: bytes


@dataclass(frozen=True)
class Reply:
    """A reply is an emulated cloud's HTTP answer."""

    body: bytes = b""
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


def as_json(value: object, status: int = 200) -> Reply:
    return Reply(json.dumps(value).encode(), status, {"Content-Type": "application/json"})


def as_xml(root: str, value: object, status: int = 200) -> Reply:
    """Return an XML reply. A dict becomes child elements, and a list repeats its element."""
    return Reply(_element(root, value).encode(), status)


def _element(name: str, value: object) -> str:
    if isinstance(value, list):
        return "".join(_element(name, each) for each in value)
    if isinstance(value, dict):
        return f"<{name}>{''.join(_element(*child) for child in value.items())}</{name}>"
    return f"<{name}>{escape(str(value))}</{name}>"
