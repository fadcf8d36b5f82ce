"""This module ends the asyncio tasks that run beside the loop."""

from __future__ import annotations

import asyncio
from typing import Any


def discard(task: asyncio.Task[Any] | None) -> None:
    """Cancel a task. If it has already failed, keep asyncio from logging its error."""
    if task and not task.cancel() and not task.cancelled():
        task.exception()
