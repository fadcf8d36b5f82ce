"""A function and its arguments as files to ship, and its return value read back. Only JSON."""

from __future__ import annotations

import ast
import builtins
import inspect
import json
import shutil
import symtable
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.errors import BadArgument, SkyNomadError

FOLDER = ".skynomad"
MAX_RESULT_BYTES = 16_000_000


def pack(
    folder: Path, function: Callable[..., Any], call: inspect.BoundArguments, result_key: str
) -> None:
    """Write what `call.py` needs under `folder`."""
    name, source = _source(function)
    for argument, value in call.arguments.items():
        try:
            json.dumps(value, default=_plain)
        except (TypeError, ValueError) as error:
            raise BadArgument(
                f"The argument {argument} of {name}() is not JSON: {error}. Pass text, numbers, "
                "lists and dicts, and anything else through inputs=."
            ) from None
    data = {"name": name, "args": call.args, "kwargs": call.kwargs, "result": result_key}
    ours = folder / FOLDER
    ours.mkdir()
    (ours / "call.json").write_text(json.dumps(data, default=_plain))
    (ours / "skynomad_function.py").write_text(source, encoding="utf-8")
    shutil.copyfile(Path(__file__).with_name("call.py"), ours / "call.py")


def read_result(store: Store, key: str) -> Any:
    size, url = store.size(key), f"{store.url}/{key}"
    if size is None:
        raise SkyNomadError(f"The function's process ended without returning: {url} is missing.")
    if size > MAX_RESULT_BYTES:
        raise SkyNomadError(
            f"The function returned {size / 1e6:.0f} MB, and the limit is "
            f"{MAX_RESULT_BYTES / 1e6:g} MB. It is in {url}. Write data to $SKYNOMAD_OUTPUT_DIR."
        )
    try:
        return json.loads(store.get(key))
    except ValueError as error:
        raise SkyNomadError(f"The return value in {url} is not JSON: {error}") from None


def _plain(value: object) -> object:
    """The results of a mapped task come as a lazy sequence, and `params` as a mapping."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Sequence) and not isinstance(value, bytes | bytearray):
        return list(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def _source(function: Callable[..., Any]) -> tuple[str, str]:
    """Airflow's own extraction would change multi-line strings: it dedents and drops `#` lines."""
    try:
        text = inspect.getsource(function)
        tree = ast.parse(f"if True:\n{text}" if text[0].isspace() else text)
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
    node.decorator_list = []
    source = f"from __future__ import annotations\n{ast.unparse(node)}\n"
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
