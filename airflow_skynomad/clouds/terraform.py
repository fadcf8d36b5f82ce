"""This module formats Terraform blocks and strings."""

from __future__ import annotations

import json
import textwrap


def block(head: str, inner: str = "", /, **expressions: str) -> str:
    """Return a block that sets the given arguments, and then holds the nested blocks `inner`."""
    width = max(map(len, expressions))
    lines = "".join(f"  {name:{width}} = {value}\n" for name, value in expressions.items())
    return f"{head} {{\n{lines}{textwrap.indent(inner, '  ')}}}\n"


def quoted(text: str) -> str:
    """Return the text as a Terraform string."""
    return escaped(json.dumps(text))


def escaped(text: str) -> str:
    """Escape `${`, which IAM uses for its own variables and Terraform would fill in."""
    return text.replace("${", "$${")
