"""Tasks with the same home bucket share their observations of the market and take turns to probe.

There is one note for each account, machine type and gang size. It divides the last three days into
*slots* of ten minutes. For each zone and slot it holds a *mark*: "+" if the zone had spot capacity,
"-" if it had none, and "." if nobody looked. Within a slot a preemption outweighs a running
machine, which outweighs a refusal, which outweighs a probe that found capacity.
"""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from airflow_skynomad.policy.history import Seen, Span, observe
from airflow_skynomad.policy.model import Zone
from airflow_skynomad.scheduler.sharing.notes import Note, amend
from airflow_skynomad.scheduler.state.job_state import JobState, Observation
from airflow_skynomad.scheduler.state.journal import zone_key
from airflow_skynomad.scheduler.world import Notes

SLOT_HOURS = 1 / 6
KEPT_SLOTS = 432
GAP_HOURS = 3.0
"""Nothing is assumed about a zone between two observations that are further apart than this."""
KEPT_LOSSES = 6
SKEW_SLOTS = 6
"""An observation dated more than this many ten-minute slots in the future is ignored.

It must come from a wrong clock, or from a market that is played at another speed.
"""
_NEVER = -1000
_UNSEEN = {"from": 0, "marks": "", "probed": -1e9, "prober": "", "ran": _NEVER, "lost": []}
_MARKS = {Seen.AVAILABLE: "+", Seen.UNAVAILABLE: "-"}
_SEEN = {mark: seen for seen, mark in _MARKS.items()}


def absorb(spans: Sequence[Span], observations: Iterable[tuple[float, Seen]]) -> tuple[Span, ...]:
    """Return a zone's availability history, extended with other tasks' newer observations."""
    for at_hours, seen in observations:
        if spans and at_hours <= spans[-1].last_hours:
            continue
        if spans and at_hours - spans[-1].last_hours > GAP_HOURS:
            spans = observe(spans, Seen.LEFT, spans[-1].last_hours)
        spans = observe(spans, seen, at_hours)
    return tuple(spans)


class MarketHistory:
    """This exchanges one job's observations of spot capacity with other tasks."""

    def __init__(self, state: JobState, notes: Notes | None, new_id: Callable[[], str]) -> None:
        self._state, self._notes, self._new_id = state, notes, new_id
        self._exchanged_at = -math.inf

    async def exchange(self, zones: Iterable[Zone], *, at_once: bool = False) -> None:
        """Share this job's observations and read the others', every ten minutes or `at_once`."""
        state = self._state
        if not self._notes:
            return
        if at_once or state.span_hours(state.now() - self._exchanged_at) >= SLOT_HOURS:
            await self._amend(zones, claiming=False)

    async def claim_probes(self, zones: Sequence[Zone]) -> Sequence[Zone]:
        """Claim and return the zones that no task has probed within the probe interval."""
        return await self._amend(zones, claiming=True) if self._notes else zones

    async def _amend(self, zones: Iterable[Zone], *, claiming: bool) -> list[Zone]:
        state, by_note, ours = self._state, defaultdict[str, list[Zone]](list), []
        assert self._notes
        for zone in dict.fromkeys(zones):
            by_note[_note_key(zone, state.spec.num_nodes)].append(zone)
        self._exchanged_at = state.now()
        claim = self._new_id() if claiming else None
        for key, members in by_note.items():
            try:
                note = await amend(self._notes, key, partial(self._merge, members, claim))
            except Exception:  # Without the note, the job simply probes for itself.
                ours += members
                continue
            for zone in members:
                state.unshared.pop(zone, None)
                self._take_in(zone, note[zone.name])
            ours += [zone for zone in members if note[zone.name]["prober"] == claim]
        return ours

    def _merge(self, zones: Sequence[Zone], claim: str | None, stored: Note) -> Note:
        state = self._state
        now_hours = state.span_hours(state.now())
        now_slot = int(now_hours / SLOT_HOURS)
        kept = range(now_slot - KEPT_SLOTS, now_slot + SKEW_SLOTS + 1)
        note = {
            name: entry
            for name, entry in stored.items()
            if isinstance(entry, dict) and "marks" in entry
            if _slots(entry, kept) or entry["probed"] > kept.start * SLOT_HOURS
        }
        for zone in zones:
            entry: Note = _UNSEEN | stored.get(zone.name, {})
            slots = _slots(entry, kept)
            entry["ran"] = int(entry["ran"]) if entry["ran"] < kept.stop else _NEVER
            entry["lost"] = [int(slot) for slot in entry["lost"] if slot < kept.stop]
            for observation in state.unshared.get(zone, ()):
                if (slot := int(state.span_hours(observation.at) / SLOT_HOURS)) in kept:
                    _mark(entry, slots, slot, observation)
            first = min(slots, default=0)
            marks = "".join(
                slots.get(slot, ".") for slot in range(first, max(slots, default=-1) + 1)
            )
            note[zone.name] = entry | {"from": first, "marks": marks}
            # Claim a little early, or two tasks that poll in step would skip a round.
            if claim and abs(now_hours - entry["probed"]) >= 0.9 * state.span_hours(
                state.spec.probe_seconds
            ):
                note[zone.name] |= {"probed": now_hours, "prober": claim}
        return note

    def _take_in(self, zone: Zone, entry: Note) -> None:
        state, key = self._state, zone_key(zone)
        start_hours, now_hours = (
            state.span_hours(state.journal.started_at),
            state.hours(state.now()),
        )
        marks = (
            (slot * SLOT_HOURS - start_hours, _SEEN[m])
            for slot, m in enumerate(entry["marks"], entry["from"])
            if m in _SEEN
        )
        # Allow three slots: the rest of that one, one for the next report and one to read it.
        state.occupied_until[zone] = (entry["ran"] + 3) * SLOT_HOURS / state.span_hours(1.0)
        # Others' machines in a zone that refuses this job would make it seem to come and go.
        doubt_hours = state.hours(state.refused_at.get(zone, -math.inf)) + SLOT_HOURS
        news = (
            (hours, seen)
            for hours, seen in marks
            if hours <= now_hours and (seen is Seen.UNAVAILABLE or hours > doubt_hours)
        )
        spans = absorb(state.journal.history.get(key, ()), news)
        if spans:
            state.journal.history[key] = spans


def _mark(entry: Note, slots: dict[int, str], slot: int, observation: Observation) -> None:
    """Record in `slots` whether a zone had spot capacity in one ten-minute slot.

    `entry["ran"]` is the last slot in which a machine ran, and `entry["lost"]` lists the last few
    slots with a preemption.
    """
    mark = _MARKS[observation.seen]
    if observation.by_machine and mark == "-":
        slots[slot] = mark
        entry["lost"] = sorted({*entry["lost"], slot})[-KEPT_LOSSES:]
        if entry["ran"] <= slot:
            entry["ran"] = _NEVER
    elif observation.by_machine:
        if slot not in entry["lost"]:
            slots[slot] = mark
        # Reports can arrive out of order, so only one from after the last preemption counts.
        if slot > max(entry["lost"], default=_NEVER):
            entry["ran"] = max(entry["ran"], slot)
    elif mark == "+":
        slots.setdefault(slot, mark)
    else:
        # A machine is reported once in a slot, so one from the last may well be running still.
        is_full = slots.get(slot) == "+" if slot <= entry["ran"] else slot == entry["ran"] + 1
        if not is_full:
            slots[slot] = mark


def _slots(entry: Note, kept: range) -> dict[int, str]:
    marks = enumerate(entry["marks"], entry["from"])
    return {slot: mark for slot, mark in marks if slot in kept and mark in _SEEN}


def _note_key(zone: Zone, num_nodes: int) -> str:
    # Zone names differ between accounts, and a connection's id may hold anything.
    account = hashlib.sha256(f"{zone.region.cloud}/{zone.region.account}".encode()).hexdigest()
    return f"notes/market/{account[:12]}/{zone.machine_type}/{num_nodes}.json"
