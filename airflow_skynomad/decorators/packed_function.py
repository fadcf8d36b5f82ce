"""This module writes a function and its arguments to files for a machine, and reads its result."""

from __future__ import annotations

import ast
import builtins
import inspect
import json
import logging
import shutil
import symtable
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.decorators import skynomad_values as values
from airflow_skynomad.decorators.context import encode_context_value, is_unavailable
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.operators.allow_list import airflow_serde
from airflow_skynomad.sdk import conf

FOLDER = ".skynomad"
MAX_ARGUMENT_BYTES = 200_000_000
MAX_RESULT_BYTES = 16_000_000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Returned:
    """This holds a decorated function's return value, and the XComs that it pushed."""

    value: Any
    xcoms: dict[str, Any] = field(default_factory=dict)


def pack(folder: Path, task: Any, context: Any, result_key: str) -> None:
    """Write the task's function, its arguments and the script that calls it under `folder`."""
    function = task.python_callable
    name, source = _source(function)
    call = _encoded_call(name, function, task, context)
    if any(
        isinstance(n, ast.Attribute) and n.attr == "xcom_pull" for n in ast.walk(ast.parse(source))
    ):
        raise BadArgument(
            f"{name}() calls xcom_pull, and its machine cannot reach Airflow. Pass the other "
            f"task's output as an argument: {name}(other.output)."
        )
    level = str(conf.get("logging", "logging_level")).upper()
    text = json.dumps(
        {
            "name": name,
            "args": call.args,
            "kwargs": call.kwargs,
            "result": result_key,
            "file": function.__code__.co_filename,
            "log_level": level if level in logging.getLevelNamesMapping() else "INFO",
            "shows_value": task.show_return_value_in_logs,
        }
    )
    if len(text) > MAX_ARGUMENT_BYTES:
        raise BadArgument(
            f"The arguments of {name}() take {len(text) / 1e6:.0f} MB, and the limit is "
            f"{MAX_ARGUMENT_BYTES / 1e6:g} MB. Pass data through inputs=."
        )
    ours = folder / FOLDER
    ours.mkdir()
    (ours / "call.json").write_text(text)
    (ours / "skynomad_function.py").write_text(source, encoding="utf-8")
    for shipped in ("call.py", "skynomad_values.py"):
        shutil.copyfile(Path(__file__).with_name(shipped), ours / shipped)


def _encoded_call(
    name: str, function: Callable[..., Any], task: Any, context: Any
) -> inspect.BoundArguments:
    """Return the function's arguments as JSON data. As with `@task`, the context fills gaps."""

    def encoded(argument: str, value: object) -> Any:
        try:
            return values.encode(value)
        except (TypeError, ValueError, RecursionError) as error:
            raise BadArgument(
                f"The argument {argument} of {name}() cannot be sent to a machine: {error}. Pass "
                "what an XCom can hold, and anything else through inputs=."
            ) from None

    signature = inspect.signature(function)
    call = signature.bind_partial(*task.op_args, **task.op_kwargs)
    for key, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            given = call.arguments.get(key, {})
            rest = [each for each in context if each not in (*signature.parameters, *given)]
            call.arguments[key] = {each: encode_context_value(context, each) for each in rest}
            call.arguments[key] |= {each: encoded(each, given[each]) for each in given}
        elif parameter.kind is parameter.VAR_POSITIONAL:
            call.arguments[key] = tuple(encoded(key, v) for v in call.arguments.get(key, ()))
        elif key in call.arguments:
            call.arguments[key] = encoded(key, call.arguments[key])
        elif key in context:
            call.arguments[key] = encode_context_value(context, key)
            if is_unavailable(call.arguments[key]):
                raise BadArgument(
                    f"{name}() asks for {key} from the context, which works only in Airflow. Pass "
                    "what it needs as an argument, which may be a template, or use secrets=."
                )
    return call


def read_result(store: Store, key: str) -> Returned:
    """Read what the function returned from a bucket, or raise `SkyNomadError`."""
    size, url = store.size(key), f"{store.url}/{key}"
    if size is None:
        raise SkyNomadError(f"The function's process ended without returning: {url} is missing.")
    if size > MAX_RESULT_BYTES:
        raise SkyNomadError(
            f"The function returned {size / 1e6:.0f} MB, and the limit is "
            f"{MAX_RESULT_BYTES / 1e6:g} MB. It is in {url}. Write data to $SKYNOMAD_OUTPUT_DIR."
        )
    readers: dict[str, Callable[..., Any]] = {
        "object": _object,
        "returned": lambda value, xcoms: Returned(value, dict(xcoms)),
    }
    data = store.get(key)
    try:
        found = values.decode(json.loads(data), readers)
    except (ValueError, TypeError, KeyError, ArithmeticError, RecursionError) as error:
        raise SkyNomadError(f"The return value in {url} is not JSON of ours: {error}") from None
    except ImportError as error:
        raise SkyNomadError(f"The return value in {url} cannot be read here: {error}") from None
    return found if isinstance(found, Returned) else Returned(found)


def _object(module: str, name: str, version: int, fields: Any) -> Any:
    """Rebuild a returned object through Airflow, which imports only classes on its allow list."""
    serde = airflow_serde()
    try:
        return serde.deserialize(serde.encode(f"{module}.{name}", version, fields))
    except (ImportError, TypeError) as error:
        log.warning("The function's %s is returned as its fields: %s", name, error)
        return fields


def _source(function: Callable[..., Any]) -> tuple[str, str]:
    """Return the function's name, and a module that defines it at its original line numbers.

    Airflow's own extraction would change multi-line strings: it dedents and drops `#` lines.
    """
    try:
        lines, first = inspect.getsourcelines(function)
        opening = "if True:\n" if lines[0][0].isspace() else "\n"
        tree = ast.parse(opening + "".join(lines))
    except (OSError, TypeError, SyntaxError):
        tree = ast.parse("")
    found = (n for n in ast.walk(tree) if isinstance(n, ast.FunctionDef | ast.AsyncFunctionDef))
    if (node := next(found, None)) is None:
        raise BadArgument(f"The source of {function!r} cannot be read. Write it as a `def`.")
    if inspect.unwrap(function) is not function:
        raise BadArgument(
            f"{node.name}() has a decorator that would not be shipped. Apply it to a function "
            f"inside {node.name}()."
        )
    decorator_lines = node.lineno - 2
    blank = "\n" * (first + decorator_lines - 3)
    body = "".join(lines[decorator_lines:])
    source = f"from __future__ import annotations\n{opening}{blank}{body}\n"
    module = symtable.symtable(source, node.name, "exec")
    known = {node.name, "__file__", *dir(builtins)}
    symbols = list(_globals(module))
    known |= {each.get_name() for each in symbols if each.is_assigned() or each.is_imported()}
    if missing := sorted({each.get_name() for each in symbols} - known):
        raise BadArgument(
            f"{node.name}() uses {', '.join(missing)} from outside, but only the function itself "
            "is shipped. Move the import or the value inside it, or pass it as an argument."
        )
    return node.name, source


def _globals(table: symtable.SymbolTable) -> Iterator[symtable.Symbol]:
    # From Python 3.14, annotations have scopes of their own. They are never evaluated.
    if table.get_name() != "__annotate__":
        yield from (each for each in table.get_symbols() if each.is_global())
        for child in table.get_children():
            yield from _globals(child)
