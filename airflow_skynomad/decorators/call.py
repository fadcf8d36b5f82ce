"""Shipped beside the function, and run there by the user's Python: 3.8 or later, without us."""

import asyncio
import inspect
import json
import os
import sys
from importlib import import_module
from pathlib import Path


def main() -> None:
    call = json.loads(Path(__file__).with_name("call.json").read_bytes())
    sys.path.insert(0, str(Path.cwd()))
    function = getattr(import_module("skynomad_function"), call["name"])
    try:
        value = function(*call["args"], **call["kwargs"])
        if inspect.iscoroutine(value):
            value = asyncio.run(value)
    except SystemExit as stop:
        if stop.code:
            raise
        value = None
    if os.environ["SKYNOMAD_NODE_RANK"] != "0":
        return
    try:
        text = json.dumps(value, allow_nan=False)
    except (TypeError, ValueError) as error:
        sys.exit(
            f"{call['name']}() returned a value that is not JSON: {error}. Return plain data, and "
            "write anything else to $SKYNOMAD_OUTPUT_DIR."
        )
    path = Path(os.environ["SKYNOMAD_OUTPUT_DIR"], call["result"])
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)


if __name__ == "__main__":
    main()
