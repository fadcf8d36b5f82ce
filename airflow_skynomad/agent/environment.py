"""The variables that the job sees."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.protocol import Boot

_REFERENCE = re.compile(r"\$(?:(SKYNOMAD_\w+)|\{(SKYNOMAD_\w+)\})", re.ASCII)


def job_variables(boot: Boot, disk: Disk) -> dict[str, str]:
    return {
        "SKYNOMAD_CHECKPOINT_DIR": str(disk.checkpoint),
        "SKYNOMAD_OUTPUT_DIR": str(disk.output),
        "SKYNOMAD_INPUT_DIR": str(disk.inputs),
        "SKYNOMAD_PROGRESS_FILE": str(disk.progress_file),
        "SKYNOMAD_COMMIT_FILE": str(disk.commit_file),
        "SKYNOMAD_NODE_RANK": str(boot.rank),
        "SKYNOMAD_NUM_NODES": str(boot.num_nodes),
        "MASTER_ADDR": "127.0.0.1",
    }


def expand(argv: Sequence[str], variables: Mapping[str, str]) -> list[str]:
    """Fill in our own variables, and leave every other character as it is."""
    if len(argv) == 3 and tuple(argv[:2]) == ("bash", "-c"):
        return list(argv)  # The shell does it, with regard to the user's quoting.
    return [
        _REFERENCE.sub(lambda found: variables.get(found[1] or found[2], found[0]), argument)
        for argument in argv
    ]
