"""This module defines the base class of a batch's `split` and `shard` tasks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from airflow_skynomad.operators.skynomad import SkyNomadOperator

BATCH_XCOM = "skynomad_batch"
"""`split` pushes this XCom to tell `collect` where the batch's records are."""


class BatchTask(SkyNomadOperator):
    """A batch task takes the operator's arguments, with `work_per_file` passed as its `work`."""

    template_fields: Sequence[str] = (*SkyNomadOperator.template_fields, "max_failed_files")
    has_lineage = False

    def __init__(self, *, max_failed_files: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.max_failed_files = max_failed_files
