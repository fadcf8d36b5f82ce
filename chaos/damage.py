"""This module deletes, truncates or alters stored records. `KINDS` lists the records at risk."""

from __future__ import annotations

import math
import string
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from random import Random

from airflow_skynomad.checkpoints.head import Checkpoint, read_head
from airflow_skynomad.checkpoints.store import Store
from chaos.cloud import SimulatedCloud
from chaos.faults import Fault, Faults

_ALPHABETS = (b"123456789", string.ascii_lowercase.encode())


class Way(StrEnum):
    """A way is one of the things that can happen to a damaged record."""

    MISSING = "goes missing"
    CUT_SHORT = "is cut short"
    ALTERED = "is altered"


@dataclass(frozen=True)
class Kind:
    """A kind describes one type of stored record, and when it may be damaged."""

    name: str
    keys: Callable[[SimulatedCloud], Iterable[str]]
    """Returns the keys that are worth damaging now. One of them is damaged, in one bucket."""
    chances: Mapping[str, float]
    """The chance of damage at each event in a machine's life, such as "boot" or "upload"."""
    is_harmless: bool = False
    """Whether the job must survive the damage with no saved work lost. It strikes once per job."""
    delay_seconds: float = math.inf


def _of_the_newest(is_wanted: Callable[[str], bool]) -> Callable[[SimulatedCloud], list[str]]:
    """Return a function that lists the newest checkpoint's objects whose names are wanted."""

    def keys(cloud: SimulatedCloud) -> list[str]:
        savers = [machine for machine in cloud.workers if machine.published]
        found = savers[-1].keys[savers[-1].published[-1]] if savers else ()
        return [key for key in found if is_wanted(key.rpartition("/")[2])]

    return keys


def _at_home(name: str) -> Callable[[SimulatedCloud], list[str]]:
    def keys(cloud: SimulatedCloud) -> list[str]:
        home = cloud.stores[cloud.regions[0]]
        return [f"jobs/{job}/{name}" for job in home.folders("jobs/")]

    return keys


def _in_the_mailbox(*names: str) -> Callable[[SimulatedCloud], list[str]]:
    """Return a function that lists the named records of each machine that can still publish."""

    def keys(cloud: SimulatedCloud) -> list[str]:
        return [
            boot.mailbox.root + name
            for machine in cloud.alive
            if (boot := machine.request.boot)
            if not read_head(machine.store, boot.mailbox.head).sealed
            for name in names
        ]

    return keys


_NOW_AND_THEN = {"migration": 0.03, "boot": 0.03, "start": 0.03, "upload": 0.003, "end": 0.03}
_AROUND_A_MOVE = {"migration": 0.04, "restore": 0.12, "upload": 0.002}
KINDS = (
    Kind("a blob", _of_the_newest(lambda name: "manifest" not in name), _AROUND_A_MOVE),
    Kind("a manifest", _of_the_newest(lambda name: name == "manifest.json"), _AROUND_A_MOVE),
    Kind(
        "a layer of a manifest",
        _of_the_newest(lambda name: "layer" in name),
        {"migration": 0.3, "restore": 0.3, "upload": 0.02},
        is_harmless=True,
        delay_seconds=0.0,
    ),
    Kind("the journal", _at_home("journal.json"), _NOW_AND_THEN, is_harmless=True),
    Kind("a head", _in_the_mailbox("head.json"), _NOW_AND_THEN, True, delay_seconds=0.0),
    Kind(
        "a machine's record of orders",
        _in_the_mailbox("orders.json"),
        _NOW_AND_THEN,
        is_harmless=True,
    ),
    Kind("a heartbeat", _in_the_mailbox("status-0.json"), _NOW_AND_THEN, is_harmless=True),
    Kind(
        "a result or its list",
        _in_the_mailbox("results-0.json", "results/work"),
        {"end": 0.1},
        True,
    ),
)


def damage(store: Store, key: str, way: Way, random: Random) -> None:
    """Damage one object. Altering changes one digit or letter, so JSON usually stays valid."""
    data = bytearray(store.get(key))
    if way is Way.MISSING:
        return store.delete([key])
    if way is Way.CUT_SHORT:
        return store.put(key, bytes(data[: random.randrange(len(data))]))
    places = [(at, each) for at, byte in enumerate(data) for each in _ALPHABETS if byte in each]
    at, alphabet = random.choice(places or [(0, _ALPHABETS[0])])
    data[at] = random.choice([byte for byte in alphabet if byte != data[at]])
    return store.put(key, bytes(data))


class Damage:
    """This class damages one job's stored records at random, and remembers which."""

    def __init__(self, cloud: SimulatedCloud, faults: Faults) -> None:
        self._cloud, self._faults = cloud, faults
        self._kinds: dict[str, Kind] = {}

    @property
    def keys(self) -> set[str]:
        return set(self._kinds)

    @property
    def has_hit_a_snapshot(self) -> bool:
        return any("/snapshots/" in key for key in self._kinds)

    def may_strike(self, moment: str) -> None:
        for kind in KINDS:
            is_spent = kind.is_harmless and kind in self._kinds.values()
            if not is_spent and self._faults.random.random() < kind.chances.get(moment, 0.0):
                self._strike(kind)

    def spoilt_checkpoints(self) -> list[Checkpoint]:
        """Return the checkpoints that depend on a damaged object."""
        harmful = {key for key, kind in self._kinds.items() if not kind.is_harmless}
        machines = self._cloud.workers if harmful else ()
        return [each for m in machines for each, keys in m.keys.items() if keys & harmful]

    def _strike(self, kind: Kind) -> None:
        faults, stores = self._faults, self._cloud.stores.values()
        keys = sorted(set(kind.keys(self._cloud)) - self._kinds.keys())
        if not (found := [(store, key) for key in keys for store in stores if store.size(key)]):
            return
        (store, key), way = faults.random.choice(found), faults.random.choice(list(Way))
        if faults.strikes(Fault.CORRUPTION, 1.0, kind.delay_seconds, f"({store.url}/{key} {way})"):
            faults.struck[f"{Fault.CORRUPTION}: {kind.name} {way}"] += 1
            self._kinds[key] = kind
            damage(store, key, way, faults.random)
