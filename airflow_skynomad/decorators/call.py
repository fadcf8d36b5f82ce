"""This script runs a decorated function on the machine, and writes its return value to a file.

It is shipped with the function, and must run on Python 3.8 or later without this package.
"""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import json
import logging
import os
import sys
import traceback
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from airflow_skynomad.decorators import skynomad_values as values
else:
    import skynomad_values as values

_SCRIPT = Path(os.path.abspath(__file__))
_FIRST_PROCESS = "SKYNOMAD_FUNCTION_PID"
_LOCAL_RANKS = ("LOCAL_RANK", "OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID")
_ONLY_IN_AIRFLOW = (
    "{} needs Airflow, which the job's machine cannot reach. Pass the value as an argument, which "
    "may be a template or another task's output, or use secrets=."
)
_pushed: dict[str, Any] = {}


class _Unavailable:
    """This stands in for a context value that needs Airflow. Any use of it raises a clear error."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __repr__(self) -> str:
        return f"<{self._name}, which is only in Airflow>"

    def __getattr__(self, name: str) -> NoReturn:
        what = name if name.startswith("_") else f"{self._name}.{name}"
        raise AttributeError(_ONLY_IN_AIRFLOW.format(what))

    def __getitem__(self, key: object) -> NoReturn:
        raise TypeError(_ONLY_IN_AIRFLOW.format(self._name))


class _Copy(_Unavailable):
    """This holds the plain attributes of one of Airflow's objects, such as the DAG run."""

    def __init__(self, name: str, attributes: dict[str, Any]) -> None:
        super().__init__(name)
        vars(self).update(attributes)


class _TaskInstance(_Copy):
    def xcom_push(self, key: str, value: Any) -> None:
        """Record an XCom, which the task pushes after the function has returned."""
        _pushed[key] = values.encode(value, for_xcom=True)


def _object(module: str, name: str, version: int, fields: Any) -> Any:
    """Rebuild an object from its fields, or return the fields if its class cannot be imported."""
    try:
        kind = getattr(import_module(module), name)
    except (ImportError, AttributeError):
        is_named = isinstance(fields, dict) and all(isinstance(key, str) for key in fields)
        return SimpleNamespace(**fields) if is_named else fields
    if hasattr(kind, "model_validate"):
        return kind.model_validate(fields)
    return kind.deserialize(fields, version) if hasattr(kind, "deserialize") else kind(**fields)


_READERS: dict[str, Any] = {
    "object": _object,
    "unavailable": _Unavailable,
    "copy": _Copy,
    "ti": _TaskInstance,
}


def main() -> None:
    call = json.loads(_SCRIPT.with_name("call.json").read_bytes())
    # A launcher such as Lightning's runs this script again for each GPU, with our variables.
    first_pid = os.environ.setdefault(_FIRST_PROCESS, str(os.getpid()))
    local_ranks = {os.environ[name] for name in _LOCAL_RANKS if name in os.environ}
    is_leader = os.environ.get("SKYNOMAD_NODE_RANK") == "0" and local_ranks <= {"0"}
    result = Path(os.environ.get("SKYNOMAD_OUTPUT_DIR", ""), call["result"])
    if is_leader and first_pid == str(os.getpid()):
        result.unlink(missing_ok=True)  # An earlier machine's result may have been restored.
    _prepare(call["log_level"])
    value = _run(call)
    if is_leader and first_pid == str(os.getpid()):
        _write(result, _as_json(call["name"], value), replaces=True)
        if call["shows_value"]:
            # This is logged on the machine, because the agent masks the job's secrets.
            logging.getLogger("task").info("Done. Returned value was: %s", value)
    elif is_leader and local_ranks:
        # The first process may have replaced itself with the launcher, and will then never return.
        with contextlib.suppress(SystemExit, FileExistsError):
            _write(result, _as_json(call["name"], value), replaces=False)


def _prepare(log_level: str) -> None:
    """Set up paths and logging as in an Airflow task, and let a launcher rerun this script."""
    workdir = _SCRIPT.parent.parent
    os.chdir(workdir)
    sys.path.insert(0, str(workdir))
    sys.argv[0] = str(_SCRIPT)
    os.environ.setdefault("PYTHONUNBUFFERED", "1")
    logging.basicConfig(level=log_level, format="%(levelname)s %(name)s: %(message)s")


def _run(call: dict[str, Any]) -> Any:
    try:
        function = getattr(import_module("skynomad_function"), call["name"])
        args, kwargs = values.decode([call["args"], call["kwargs"]], _READERS)
        value = function(*args, **kwargs)
        return asyncio.run(value) if inspect.iscoroutine(value) else value
    except SystemExit as stop:
        if stop.code:
            raise
        return None
    except Exception as error:
        sys.exit(_describe(error, call["file"]))


def _describe(error: Exception, dag_file: str) -> str:
    """Return the function's traceback, with the file name and line numbers of the DAG's file."""
    frames = error.__traceback__
    text = "".join(traceback.format_exception(type(error), error, frames and frames.tb_next))
    if module := sys.modules.get("skynomad_function"):
        text = text.replace(f'File "{module.__file__}"', f'File "{dag_file}"')
    if "'datetime.datetime' object has no attribute" in str(error):
        text += "Airflow's dates have pendulum's methods only where pendulum is installed."
    return text.rstrip()


def _as_json(name: str, value: Any) -> str:
    try:
        data = values.encode(value, for_xcom=True)
        if _pushed:
            data = values.tagged("returned", data, list(map(list, _pushed.items())))
        return json.dumps(data, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        sys.exit(
            f"{name}() returned a value that an XCom cannot hold: {error}. Return plain data, and "
            "write anything else to $SKYNOMAD_OUTPUT_DIR."
        )


def _write(path: Path, text: str, *, replaces: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    draft.write_text(text)
    try:
        (os.replace if replaces else os.link)(draft, path)
    finally:
        draft.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
