"""This module keeps text as text in DAGs that set `render_template_as_native_obj`.

Jinja's native rendering would turn the text "1.10" into the number 1.1.
"""

from __future__ import annotations

import ast
import contextlib
from collections import ChainMap
from typing import Any

import jinja2


def render_keeping_text(template: jinja2.Template, context: Any) -> Any:
    """Render a template to text, or to the object itself if it is a lone `{{ value }}`."""
    variables: Any = ChainMap(context, template.globals)  # A copy would load lazy entries.
    parts: list[Any] = list(template.root_render_func(template.new_context(variables, shared=True)))
    if len(parts) == 1 and not isinstance(parts[0], jinja2.Undefined):
        return parts[0]
    return "".join(map(str, parts))


def as_structure(value: Any) -> Any:
    """Parse text that spells a list, tuple, dict, boolean or None. Return other values as given."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{", "(", "None", "Tr", "Fa")):
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            if isinstance(found := ast.literal_eval(value), list | tuple | dict | bool | None):
                return found
    return value
