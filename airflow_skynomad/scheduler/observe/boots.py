"""This module tracks machines that end before the command starts, and which zones to avoid."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.policy.model import Zone
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.observe.clocks import with_clock
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import BootFault, zone_key
from airflow_skynomad.scheduler.state.launch import Launch

REST_RETRIES = 10
REST_GROWTH = 4
"""A zone is avoided for `REST_RETRIES` retry intervals, times this for each further fault."""
LEAST_FAULTS = 3
"""The task fails only after at least this many failed boots in a row."""
FAULTS_PER_REGION = 2
"""Once this many zones of a region have a fault, all its zones are avoided for that type."""


def note_fault(state: JobState, launch: Launch, why: str) -> None:
    """Record a failed boot, and avoid its zone for a time that grows with each failure."""
    journal = state.journal
    fault = journal.boot_faults.pop(zone_key(launch.zone), BootFault())
    rest = REST_RETRIES * state.timing.retry_seconds * REST_GROWTH**fault.count
    why = with_clock(state, launch, why)
    is_lasting = bool(launch.status and launch.status.is_image_unfit)
    journal.boot_faults[zone_key(launch.zone)] = BootFault(
        fault.count + 1, state.now() + rest, f"{launch.zone.name}: {why.rstrip('.')}", is_lasting
    )
    journal.failed_boots += 1


def note_no_capacity(state: JobState, launch: Launch) -> None:
    """Avoid a zone briefly after a launch there found no capacity. This is not a failed boot."""
    fault = state.journal.boot_faults.setdefault(zone_key(launch.zone), BootFault())
    fault.rests_until = state.now() + state.timing.retry_seconds


def note_good_boot(state: JobState, launch: Launch) -> None:
    state.journal.boot_faults.pop(zone_key(launch.zone), None)
    state.journal.failed_boots = 0


def faults_by_zone(
    faults: Mapping[str, BootFault], quotes: Sequence[Quote]
) -> dict[Zone, BootFault]:
    """Return the boot fault that applies to each zone: its own, or one that it likely shares."""
    own = {q.zone: fault for q in quotes if (fault := faults.get(zone_key(q.zone)))}
    in_region = defaultdict(list)
    for zone, fault in own.items():
        if fault.count:
            in_region[zone.region, zone.machine_type].append(fault)

    def image(quote: Quote) -> object:
        return quote.zone.region.cloud, quote.zone.machine_type, quote.machine_image

    unfit = {image(q): own[q.zone] for q in quotes if q.zone in own and own[q.zone].is_lasting}
    found = dict(own)
    for quote in quotes:
        near = in_region[quote.zone.region, quote.zone.machine_type]
        if image(quote) in unfit:
            found[quote.zone] = unfit[image(quote)]
        elif len(near) >= FAULTS_PER_REGION:
            found[quote.zone] = max(near, key=lambda fault: fault.rests_until)
    return found


def check_boots(state: JobState, quotes: Sequence[Quote], refused: Collection[Zone]) -> None:
    """Fail the task if too many boots have failed. Zones in `refused` cannot be tried instead."""
    journal = state.journal
    if not journal.failed_boots or journal.current:
        return
    faults = faults_by_zone(journal.boot_faults, quotes)
    left = [faults.get(quote.zone, BootFault()) for quote in quotes if quote.zone not in refused]
    # A zone that never has a machine to try must not keep a broken job going for ever.
    most = LEAST_FAULTS + FAULTS_PER_REGION * len(
        {(quote.zone.region, quote.zone.machine_type) for quote in quotes}
    )
    limit = LEAST_FAULTS if all(fault.count for fault in left) else most
    if journal.failed_boots >= limit or (left and all(fault.is_lasting for fault in left)):
        count = journal.failed_boots
        whys = [fault.why for fault in journal.boot_faults.values() if fault.count]
        machines = "The machine" if count == 1 else f"{count} machines in a row"
        state.conclude(
            Result.FAILED,
            f"{machines} broke before the job could start.\n"
            + "".join(f"{why}.\n" for why in whys[-LEAST_FAULTS:])
            + "`skynomad doctor --launch` tries the image, the network and the machines' identity.",
        )
