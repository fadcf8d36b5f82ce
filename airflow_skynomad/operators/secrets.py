"""This module checks the `secrets` argument without ever showing its values.

Each value should be the key of a secret, but a user may have given the secret itself by mistake.
"""

from __future__ import annotations

import contextlib
import re
from collections import UserDict
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.limits import check_size

_HIDDEN = "***"
_EXAMPLE = '{"HF_TOKEN": "the_variables_key"}'
_READS_A_PASSWORD = re.compile(r"\bconn\b.*\b(password|get_uri)\b", re.DOTALL)
_FIELD = re.compile(r"connection://[^/]+/(login|password|host|port|schema|uri|extra(/.+)?)")
_MASKER_HOMES = ("sdk.log", "sdk.execution_time.secrets_masker", "utils.log.secrets_masker")


class RenderedSecrets(UserDict[str, Any]):
    """This dict holds the rendered `secrets` argument, and hides its values when printed.

    Airflow stores the printed form among the task's rendered fields.
    """

    passwords: frozenset[str] = frozenset()
    """The templates of these entries render to a connection's password."""

    def __repr__(self) -> str:
        return repr({name: _HIDDEN for name in self.data if _is_name(name)})


def hide_rendered(given: object, rendered: object) -> Any:
    """Return the rendered `secrets` in a form that hides its values.

    Values that came from a template are also masked in Airflow's log.
    """
    if rendered is None or isinstance(rendered, RenderedSecrets):
        return rendered
    if not isinstance(rendered, Mapping):
        return _HIDDEN
    written = given if isinstance(given, Mapping) else {}
    hidden = RenderedSecrets(rendered)
    changed = [name for name, key in rendered.items() if key != written.get(name)]
    hidden.passwords = frozenset(
        name for name in changed if _READS_A_PASSWORD.search(str(written.get(name)))
    )
    for name in changed:
        _mask(str(rendered[name]))
    return hidden


def _mask(text: str) -> None:
    """Mask text in Airflow's log, which would otherwise show the key of a missing Variable."""
    for home in _MASKER_HOMES:
        with contextlib.suppress(ImportError, AttributeError):
            import_module(f"airflow.{home}").mask_secret(text)
            return


def read_secrets(argument: str, value: object) -> dict[str, str]:
    """Return `secrets` as a dict of variable names to keys, or raise `BadArgument`."""
    if not isinstance(value, Mapping | None):
        raise BadArgument(f"{argument} is a {type(value).__name__}. Give a dict: {_EXAMPLE}.")
    if not all(map(_is_name, value or {})):
        raise BadArgument(f"{argument} has a key that is not a plain name. Write it as {_EXAMPLE}.")
    check_size(argument, value)
    for name, key in (value or {}).items():
        # Looking it up would send the password to the API server, whose log has each request.
        if isinstance(value, RenderedSecrets) and name in value.passwords:
            raise BadArgument(
                f"{argument}[{name!r}] is a connection's password, and must only say where that "
                'is. Write it as "connection://ID/password", with no template.'
            )
        if not isinstance(key, str | int | float) or key == "":
            raise BadArgument(
                f"{argument}[{name!r}] is not the key of an Airflow Variable, as in {_EXAMPLE}."
            )
        if str(key).startswith("connection://") and not _FIELD.fullmatch(str(key)):
            raise BadArgument(
                f"{argument}[{name!r}] names no field of a connection. After connection://ID/, "
                "write login, password, host, port, schema, uri, extra or extra/KEY."
            )
    return {name: str(key) for name, key in (value or {}).items()}


def _is_name(name: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"[^=\0]+", name))
