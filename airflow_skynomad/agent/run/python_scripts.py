"""This module writes the programs of the job's environment: pip, uv and inherited console scripts.

Each is a regular file and never a link, since an installer may write over it.
"""

from __future__ import annotations

import contextlib
import os
import re
import shlex
import site
import sys
import sysconfig
from pathlib import Path

# Where a path is long or has a space, installers start the interpreter through `sh`.
_SHEBANG = re.compile(
    rb"""#!/bin/sh\n'''exec' ["']?(?P<through_sh>/.*?)["']? "\$0"|"""
    rb"""#! ?(?P<direct>/\S+)(?P<option> +-\w+)? *\n"""
)
_SHEBANG_BYTES = 1024

_PIP = """import sys
try:
    from pip._internal.cli.main import main
except ModuleNotFoundError:
    sys.exit("This machine's Python has no pip. Install it first: apt-get install -y python3-pip")
sys.exit(main())
"""
_UV = """#!/bin/sh
# pip replaces this file with uv itself.
{python} -m pip install --quiet --ignore-installed --no-user --prefix {prefix} uv >&2 &&
  exec {uv} "$@"
"""


def parent_bin() -> str:
    """Return the real path of the folder that holds the agent's own Python."""
    return os.path.realpath(os.path.dirname(sys.executable))


def inherit_scripts(bin_folder: Path) -> None:
    """Write launchers that run the agent's Python's scripts, such as `torchrun`, in the job's."""
    on_path = {os.path.realpath(folder) for folder in os.get_exec_path()}
    for folder in (f"{site.getuserbase()}/bin", sysconfig.get_path("scripts")):
        if os.path.realpath(folder) not in on_path:
            continue
        for script in Path(folder).glob("*"):
            launcher = bin_folder / script.name
            if not os.path.lexists(launcher) and (options := _options(script)) is not None:
                code = f"import runpy; runpy.run_path({str(script)!a}, run_name='__main__')\n"
                _write_launcher(launcher, shlex.join([*options, str(script)]), code)


def write_pip(bin_folder: Path) -> None:
    """Write pip's launchers, even if pip is missing, so that the shell finds no other Python's."""
    for name in ("pip", "pip3", f"pip3.{sys.version_info.minor}"):
        _write_launcher(bin_folder / name, '"$0"', _PIP)


def write_uv(bin_folder: Path) -> None:
    """Write a `uv` that installs the real one when it is first used."""
    paths = {"python": bin_folder / "python", "prefix": bin_folder.parent, "uv": bin_folder / "uv"}
    quoted = {name: shlex.quote(str(path)) for name, path in paths.items()}
    _write_program(paths["uv"], _UV.format(**quoted))


def _options(script: Path) -> list[str] | None:
    """Return the options in a script's `#!` line, or None if that names another interpreter."""
    with contextlib.suppress(OSError, ValueError):
        if not (script.is_file() and os.access(script, os.X_OK)):
            return None
        with script.open("rb") as file:
            found = _SHEBANG.match(file.read(_SHEBANG_BYTES))
        if found and _is_the_parent(os.fsdecode(found["through_sh"] or found["direct"])):
            return os.fsdecode(found["option"] or b"").split()
    return None


def _is_the_parent(python: str) -> bool:
    # Every virtual environment links to the same file, so the folder must match too.
    is_beside = os.path.samefile(os.path.dirname(python), os.path.dirname(sys.executable))
    return is_beside and os.path.samefile(python, sys.executable)


def _write_launcher(path: Path, arguments: str, code: str) -> None:
    """Write a file that is both a shell script and Python, so `python $(which ...)` works too."""
    python = shlex.quote(str(path.with_name("python")))
    _write_program(path, f"#!/bin/sh\n'''exec' {python} {arguments} \"$@\"\n' '''\n{code}")


def _write_program(path: Path, text: str) -> None:
    path.write_bytes(os.fsencode(text))
    path.chmod(0o755)
