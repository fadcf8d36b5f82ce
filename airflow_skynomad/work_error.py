"""This module reads `work_error`, the fraction by which a job may run longer than its `work`."""

from __future__ import annotations

import math
from typing import Any

from airflow_skynomad.errors import BadArgument

DEFAULT_WORK_ERROR = 0.15
_MOST_WORK_ERROR = 3.0


def read_work_error(name: str, value: Any) -> float:
    """Return a value such as 0.15 or "15%" as a fraction, or raise `BadArgument`."""
    is_percentage = isinstance(value, str) and value.rstrip().endswith("%")
    try:
        share = float(value.rstrip()[:-1]) / 100 if is_percentage else float(value)
    except (TypeError, ValueError, OverflowError):
        share = math.nan
    if isinstance(value, bool) or not 0 <= share < math.inf:
        raise BadArgument(
            f'{name}={value!r} is not a fraction. Give one such as 0.15 or "15%", or 0 if work '
            "is exact."
        )
    if share > _MOST_WORK_ERROR:
        hint = f'For {share:g}%, write {share / 100:g} or "{share:g}%".'
        if is_percentage or share > 100 * _MOST_WORK_ERROR:
            hint = "Raise work instead."
        raise BadArgument(f"{name}={value!r} is more than {_MOST_WORK_ERROR:.0%}. {hint}")
    return share
