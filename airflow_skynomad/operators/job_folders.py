"""This module checks the `checkpoint_dir` and `output_dir` arguments."""

from __future__ import annotations

import os
import posixpath
import re

from airflow_skynomad.errors import BadArgument

_OF_THE_SYSTEM = re.compile(
    r"~|/(home(/[^/]+)?|Users(/[^/]+)?|root|tmp|opt|mnt|media|srv|var(/(lib|log|tmp|cache))?)?"
    r"|/usr(/local|/src)?"
    r"|/(proc|sys|dev|etc|boot|run|var/run|var/lib/(skynomad|docker))(/.*)?"
    r"|(/usr(/local)?)?/(s?bin|lib(32|64|exec)?)(/.*)?|/usr/(local/)?(share|include)"
)


def read_job_folder(name: str, value: object) -> str:
    """Return the normalised path of a folder on the machine, or raise `BadArgument` if unsafe."""
    given = os.fspath(value) if isinstance(value, os.PathLike) else value
    if type(given) is int:
        given = str(given)
    example = 'Give a path in workdir, such as "checkpoints", or an absolute one.'
    if not isinstance(given, str) or not given or re.search(r"[\0-\x1f\\]|^\s|\s$|://", given):
        raise BadArgument(f"{name}={value!r} is not a folder on the machine. {example}")
    path = re.sub("^//", "/", posixpath.normpath(given))
    if "$" in path or "*" in path or re.match("~[^/]", path):
        raise BadArgument(f"{name}={value!r} would not be expanded: only ~/ is. {example}")
    if path == ".." or path.startswith("../") or (given.startswith("~/") and path[0] != "~"):
        raise BadArgument(f"{name}={value!r} leads out of its folder. {example}")
    if path == ".":
        variable = f"$SKYNOMAD_{name.upper()}"
        raise BadArgument(
            f"{name}={value!r} is the workdir itself, whose code each try ships anew. Name a "
            f"folder in it, or run the job elsewhere: cd {variable} && python3 $OLDPWD/train.py"
        )
    if _OF_THE_SYSTEM.fullmatch(path):
        raise BadArgument(
            f"{name}={value!r} belongs to the system, and would be replaced. Name a folder that "
            "only the job uses, such as /opt/ml/checkpoints."
        )
    return path
