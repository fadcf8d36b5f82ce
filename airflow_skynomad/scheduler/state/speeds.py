"""This module says how fast each kind of GPU runs a job: as stated, measured or guessed.

A job learns its speeds if `gpus=` resolved to several kinds and not all have a stated speed. Its
`work` is then the unit: the first kind has speed 1, and the job's reported fraction is a share of
`work`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from airflow_skynomad.agent.printed.pattern import TQDM
from airflow_skynomad.agent.protocol import Status
from airflow_skynomad.checkpoints.head import Checkpoint
from airflow_skynomad.clouds.interface import Quote
from airflow_skynomad.clouds.machine_types import in_order
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.scheduler.job import JobSpec
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.launch import Launch, Rate

MEASURE_POLLS = 20
"""A speed is trusted after this many polls, which makes it accurate to about 5%."""
GUESSED_SPEED_FACTOR = 2.0
"""A guessed speed is multiplied by this if it can be measured, so that the GPU gets a trial.

Otherwise it is divided by this, so that the GPU is used only when nothing else is available.
"""
UNCOUNTED = 1e-3
"""Work on a GPU of unknown speed counts at this speed. Zero would make its saves look equal."""
TRIAL_WINDOW_FACTOR = 3.0
"""A job may try an unknown GPU for a whole run if its window is this many times its work."""
MAX_SHARE_ON_OTHER_GPUS = 0.1
"""If a job reports no progress, a GPU's speed is learned when others did at most this share."""


def stated_speeds(spec: JobSpec) -> dict[str, float | None]:
    """Return the stated speed, or None, of each kind of GPU. `work` refers to the first kind."""
    stated: dict[str, float | None] = {}
    for each in in_order(spec.machine_types):
        stated[each.label] = stated.get(each.label) or each.speed
    return stated


def is_learning(spec: JobSpec) -> bool:
    """Return whether the job may run on a kind of GPU whose speed the user has not stated."""
    return bool(spec.machine_types) and None in list(stated_speeds(spec).values())[1:]


def kind_of(spec: JobSpec, machine_type: str) -> str:
    """Return a machine type's kind of GPU, such as "L4-24GB:1", or its name without `gpus=`."""
    labels = (t.label for ts in spec.machine_types.values() for t in ts if t.name == machine_type)
    return next(labels, machine_type)


def work_in(journal: Journal, record: Checkpoint | Status) -> float:
    """Return the work that a checkpoint or a status holds, in seconds of `work`."""
    if record.fraction is not None and is_measured_by_fraction(journal.spec):
        return min(record.fraction, 0.999) * journal.spec.work_seconds
    return record.work_seconds


def is_measured_by_fraction(spec: JobSpec) -> bool:
    """Return whether work is measured by the job's reported fraction, and not by running time.

    A progress bar's fraction is derived from the counted work, so it cannot measure that work.
    """
    return is_learning(spec) and spec.program.progress != TQDM


def measured_speeds(journal: Journal) -> dict[str, float]:
    spec = journal.spec
    return {
        kind: rate.fraction * spec.work_seconds / rate.seconds
        for kind, rate in journal.rates.items()
        if rate.seconds >= MEASURE_POLLS * spec.poll_seconds and rate.fraction > 0
    }


def note_report(journal: Journal, launch: Launch) -> None:
    """Add the job's progress since it last reported any to the measured rate of its GPU kind."""
    status, last = launch.status, launch.last_report
    if not (
        status and status.started_at and status.fraction and is_measured_by_fraction(journal.spec)
    ):
        return
    if status.fraction == (last.fraction if last else launch.restore and launch.restore.fraction):
        return
    seconds = status.at - status.started_at - status.stalled_seconds
    launch.last_report = Rate(seconds, status.fraction)
    if last and status.fraction > last.fraction:
        kind = kind_of(journal.spec, launch.zone.machine_type)
        rate = journal.rates.get(kind, Rate())
        journal.rates[kind] = Rate(
            rate.seconds + seconds - last.seconds, rate.fraction + status.fraction - last.fraction
        )


def note_kept_work(journal: Journal, launch: Launch, work_seconds: float, speedup: float) -> None:
    """Record the running time that an ended launch has saved on a GPU of unknown speed."""
    if launch.counted_speed == UNCOUNTED:
        kind = kind_of(journal.spec, launch.zone.machine_type)
        seconds = max(0.0, work_seconds - launch.restored_seconds) / UNCOUNTED
        journal.uncounted_seconds[kind] = journal.uncounted_seconds.get(kind, 0.0) + seconds
        # That work is kept, though it cannot be counted, so its price is not taken for a loss.
        journal.written_off_usd += launch.meter.usd_per_hour * seconds * speedup / 3600


def whole_work(journal: Journal, status: Status) -> float:
    """Return a successful job's total work. If it ran on one unknown GPU, record that speed."""
    spec, ran = journal.spec, {k: s for k, s in journal.uncounted_seconds.items() if s > 0}
    if status.fraction is not None and is_measured_by_fraction(spec):
        return spec.work_seconds
    if not ran:
        return status.work_seconds
    # Prefer the measured length, or padding in `work` would look like a faster GPU.
    estimate = journal.usual_work_seconds or spec.work_seconds
    if len(ran) == 1 and status.work_seconds <= MAX_SHARE_ON_OTHER_GPUS * estimate:
        [(kind, seconds)] = ran.items()
        journal.usual_speeds[kind] = (estimate - status.work_seconds) / seconds
    return max(estimate, status.work_seconds)


def with_speeds(journal: Journal, quotes: list[Quote]) -> list[Quote]:
    """Return the quotes with each speed set to its measured, stated or guessed value."""
    if not is_learning(spec := journal.spec):
        return quotes
    stated, measured = stated_speeds(spec), measured_speeds(journal)
    kinds = {name: kind_of(spec, name) for name in {quote.zone.machine_type for quote in quotes}}
    named = {
        q.zone.machine_type: q.speed for q in quotes if kinds[q.zone.machine_type] not in stated
    }
    first, given = {next(iter(stated)): 1.0}, named | {k: s for k, s in stated.items() if s}
    told = given | _remembered(journal.usual_speeds, first | given, measured)
    prior = first | told
    # A job that proves slower than was thought on one GPU is taken to be so on all.
    scale = min([1.0, *(measured[kind] / prior[kind] for kind in measured.keys() & prior.keys())])
    known = {kind: speed * scale for kind, speed in prior.items()} | measured
    guesses = _by_price(quotes, kinds, known)
    is_roomy = journal.deadline.at - journal.started_at >= TRIAL_WINDOW_FACTOR * spec.work_seconds
    factor = (
        GUESSED_SPEED_FACTOR
        if measured or (is_roomy and journal.usual_work_seconds)
        else 1 / GUESSED_SPEED_FACTOR
    )

    def with_speed(quote: Quote) -> Quote:
        kind = kinds[quote.zone.machine_type]
        # `work` is often padded, so the first kind gets a trial too.
        is_untried = measured and quote.mode is Mode.SPOT and kind not in (told | measured)
        if kind in known and not is_untried:
            return replace(quote, speed=known[kind])
        return replace(quote, speed=factor * guesses.get(kind, 1.0), is_speed_known=False)

    return list(map(with_speed, quotes))


def _remembered(
    usual: Mapping[str, float], given: Mapping[str, float], measured: Mapping[str, float]
) -> dict[str, float]:
    """Return the speeds from earlier runs, capped by `work` until this run has measured one."""
    spare = max([1.0, *(usual[kind] / given[kind] for kind in usual.keys() & given.keys())])
    has_shown_pace = not measured.keys().isdisjoint(usual)
    return {kind: speed if has_shown_pace else speed / spare for kind, speed in usual.items()}


def _by_price(
    quotes: Sequence[Quote], kinds: Mapping[str, str], known: Mapping[str, float]
) -> dict[str, float]:
    """Guess each kind's speed, assuming that its work costs what the best known kind's does."""
    usd: dict[str, float] = {}
    for quote in quotes:
        if quote.mode is Mode.ON_DEMAND and not quote.capacity:
            kind = kinds[quote.zone.machine_type]
            usd[kind] = min(quote.usd_per_hour, usd.get(kind, math.inf))
    best = min((usd[kind] / known[kind] for kind in usd.keys() & known.keys()), default=None)
    return {kind: price / best for kind, price in usd.items()} if best else {}
