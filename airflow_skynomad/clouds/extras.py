"""This module retries a refused launch without optional features, such as a placement group."""

from __future__ import annotations

import logging
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from airflow_skynomad.clouds.interface import Cause, Refused

log = logging.getLogger("airflow_skynomad")

_MAY_BE_AN_EXTRA = (Cause.INVALID, Cause.CREDENTIALS, Cause.NOT_OFFERED)


@dataclass(frozen=True)
class Extra:
    """An `Extra` is an optional feature that improves a launch, such as a faster network."""

    name: str
    refusal_pattern: str
    """This regular expression matches a refusal that blames the feature."""
    narrows_capacity: bool = False


class Extras:
    """This class drops the optional features that a cloud refuses, and warns once about each."""

    def __init__(self) -> None:
        self._refused: dict[str, dict[Extra, Refused]] = {}
        """Refused features are kept by launch token, so that a resent request is the same."""
        self._warned: set[str] = set()

    def warn(self, topic: str, text: str) -> None:
        """Log a warning, unless one on the same topic has already been logged."""
        if topic not in self._warned:
            self._warned.add(topic)
            log.warning("%s", text)

    def do_without(self, extra: Extra, why: object) -> None:
        """Warn once that launches go without an optional feature, and say why."""
        self.warn(extra.name, f"Launching without {extra.name}. {why}")

    async def launch(
        self,
        token: str,
        wanted: Sequence[Extra],
        send: Callable[[Sequence[Extra], str], Awaitable[None]],
    ) -> None:
        """Call `send` with the `wanted` features, and again without each one that is refused.

        `send` also gets an idempotency token, which differs for each set of features.
        """
        refused = self._refused.setdefault(token, {})
        while True:
            kept = [extra for extra in wanted if extra not in refused]
            dropped = "".join(str(int(extra in refused)) for extra in wanted)
            try:
                await send(kept, f"{token}-{dropped}" if refused else token)
            except Refused as refusal:
                if culprit := _extra_to_drop(kept, refusal):
                    refused[culprit] = refusal
                    continue
                del self._refused[token]
                raise
            for extra, why in self._refused.pop(token).items():
                self.do_without(extra, str(why).splitlines()[0])
            return


def _extra_to_drop(kept: Sequence[Extra], refusal: Refused) -> Extra | None:
    if refusal.cause is Cause.NO_CAPACITY:
        return next((extra for extra in kept if extra.narrows_capacity), None)
    if refusal.cause not in _MAY_BE_AN_EXTRA:
        return None
    said = str(refusal).splitlines()[0]
    named = [extra for extra in kept if re.search(extra.refusal_pattern, said, re.IGNORECASE)]
    return next(iter(named or kept), None)


def merged(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> dict[str, Any]:
    """Return `ours` with the user's `launch_options` merged in.

    Dicts are merged, lists are extended, and other values are replaced.
    """
    both = dict(ours)
    for key, value in theirs.items():
        if isinstance(value, Mapping) and isinstance(both.get(key), Mapping):
            both[key] = merged(both[key], value)
        elif isinstance(value, list) and isinstance(both.get(key), list):
            both[key] = both[key] + value
        else:
            both[key] = value
    return both
