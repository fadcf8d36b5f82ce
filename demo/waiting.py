"""This module waits for conditions, so that nothing depends on how fast the machine is."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def wait_for(
    what: str, look: Callable[[], T | None], seconds: float = 240, every: float = 0.5
) -> T:
    """Call `look` until it returns a true value and return that, or raise `TimeoutError`."""
    give_up_at = time.monotonic() + seconds
    while not (found := look()):
        if time.monotonic() > give_up_at:
            raise TimeoutError(f"Waited {seconds:g} s for {what}.")
        time.sleep(every)
    return found
