"""This module checks the `--policy` flag for the commands that simulate."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable


def check_policies(names: Iterable[str]) -> None:
    """Raise `BadArgument` if a policy cannot be loaded. Its module may be in the current folder."""
    from airflow_skynomad.simulation.simulate import check_policy

    # The installed script leaves that folder off the path. Workers inherit the path.
    sys.path.append(os.getcwd())
    for name in names:
        check_policy(name)
