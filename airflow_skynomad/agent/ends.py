"""Defines the exception that ends a machine's work."""

from __future__ import annotations

import time

from airflow_skynomad.agent.protocol import Stage


class End(Exception):
    """An `End` stops the machine's work, and carries the final stage and the reason to report."""

    def __init__(
        self,
        stage: Stage,
        detail: str,
        exit_code: int | None = None,
        *,
        is_image_unfit: bool = False,
    ) -> None:
        self.stage, self.detail, self.exit_code = stage, detail, exit_code
        self.is_image_unfit = is_image_unfit
        self.at = time.time()
