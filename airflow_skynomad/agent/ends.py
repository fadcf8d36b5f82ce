"""Why a machine's work is over."""

from __future__ import annotations

import time

from airflow_skynomad.agent.protocol import Stage


class End(Exception):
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
