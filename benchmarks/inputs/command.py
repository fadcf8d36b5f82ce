"""This is the benchmark's job, run as `python -m benchmarks.inputs.command <case> <report>`.

It checks every input byte for byte, or else writes the outputs.
"""

from __future__ import annotations

import json
import os
import sys
import time
from pathlib import Path

from benchmarks.inputs.case import Case, content, name


def main() -> None:
    at, case, report = time.time(), Case(**json.loads(sys.argv[1])), Path(sys.argv[2])
    if case.route == "outputs":
        for number in range(case.files):
            path = Path(os.environ["SKYNOMAD_OUTPUT_DIR"], name(number))
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content(number, case.file_bytes))
        Path(os.environ["SKYNOMAD_COMMIT_FILE"]).touch()
        while not report.with_name("saved").exists():
            time.sleep(0.05)
        at = time.time()
    else:
        folder = Path(os.environ["SKYNOMAD_INPUT_DIR"], "data")
        if (count := sum(len(names) for _, _, names in os.walk(folder))) != case.files:
            sys.exit(f"{count} of {case.files} files came")
        for number in range(case.files):
            if (folder / name(number)).read_bytes() != content(number, case.file_bytes):
                sys.exit(f"{name(number)} differs from its source")
    report.write_text(str(at))


if __name__ == "__main__":
    main()
