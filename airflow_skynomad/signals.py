"""This module catches termination signals, so that a command can end its machines first."""

from __future__ import annotations

import asyncio
import contextlib
import signal
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def calling_on(handle: Callable[[int], object], *numbers: int) -> Iterator[None]:
    """Call `handle` on the running event loop for each of these signals, until the block ends.

    A signal that is already ignored, as under `nohup`, stays ignored.
    """
    loop, is_main = (
        asyncio.get_running_loop(),
        threading.current_thread() is threading.main_thread(),
    )
    before = {number: signal.getsignal(number) for number in numbers if is_main}
    before = {number: old for number, old in before.items() if old is not signal.SIG_IGN}
    for number in before:
        loop.add_signal_handler(number, handle, number)
    try:
        yield
    finally:
        for number, old in before.items():
            loop.remove_signal_handler(number)
            signal.signal(number, old)
