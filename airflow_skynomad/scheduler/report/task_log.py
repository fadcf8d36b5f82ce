"""This module writes the task log's messages. Each decision and its reason is logged once."""

from __future__ import annotations

import contextlib
import logging
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from airflow_skynomad.agent.protocol import Status
from airflow_skynomad.clouds.machine_types import in_order
from airflow_skynomad.durations import format_duration
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements.kinds import providers
from airflow_skynomad.policy.model import Choice, Offer, Region
from airflow_skynomad.scheduler.job import task_name
from airflow_skynomad.scheduler.state.inputs import Input
from airflow_skynomad.scheduler.state.journal import Journal, JournalUnreachable, journal_key
from airflow_skynomad.scheduler.state.launch import Launch
from airflow_skynomad.scheduler.state.progress import Progress
from airflow_skynomad.scheduler.state.speeds import measured_speeds, stated_speeds, work_in

_task_log = logging.getLogger("airflow_skynomad")
_copy: ContextVar[Callable[[str], None] | None] = ContextVar("copy", default=None)

OUTPUT_LINE = "%s %s"
"""A line of the job's own output is logged in this format: "|" or "RANK|", then the line."""
TRY_A_BATCH = (
    "If the work is a set of independent files, SkyNomadBatch can spread it over several machines."
)


class _Copying(logging.LoggerAdapter[logging.Logger]):
    """This logger also copies each message. A handler would miss the levels that Airflow hides."""

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        if copy := _copy.get():
            copy(str(msg) % args if args else str(msg))
        self.logger.log(level, msg, *args, stacklevel=2, **kwargs)


log = _Copying(_task_log)


@contextlib.contextmanager
def copied_to(copy: Callable[[str], None] | None) -> Iterator[None]:
    """Pass each scheduler log line from this asyncio task, and those it starts, to `copy`."""
    before = _copy.set(copy)
    try:
        yield
    finally:
        _copy.reset(before)


class Notices:
    """This logs messages by topic, and skips any that repeats the last one on its topic."""

    def __init__(self) -> None:
        self._said: dict[str, str] = {}

    def once(self, topic: str, text: str, level: int = logging.INFO) -> None:
        if self.is_new(topic, text):
            log.log(level, "%s", text)

    def forget(self, topic: str) -> None:
        self._said.pop(topic, None)

    def withdraw(self, topic: str, text: str) -> None:
        if self._said.pop(topic, None):
            log.info("%s", text)

    def warn(self, topic: str, text: str) -> None:
        self.once(topic, text, logging.WARNING)

    def trouble(self, doing: str, error: Exception, *, again: bool = True, topic: str = "") -> None:
        if isinstance(error, SkyNomadError):
            self.warn(topic or doing, str(error))
        else:
            then = " Will try again." if again else ""
            self.warn(topic or doing, f"Could not {doing} ({type(error).__name__}: {error}).{then}")

    def tolerating(self, doing: str, *, again: bool = True) -> _Tolerance:
        """Return a context that logs and swallows errors, except a failure to write the journal."""
        return _Tolerance(self, doing, again)

    def restored(self, journal: Journal) -> None:
        if journal.is_from_backup:
            journal.is_from_backup = False
            log.warning(
                "The journal %s was damaged, and has been written anew with the help of its "
                "backup. Some of the job's output may be repeated.",
                journal_key(journal.key),
            )

    def is_new(self, topic: str, fact: str) -> bool:
        """Return whether the fact differs from the last one on this topic, and remember it."""
        is_new, self._said[topic] = self._said.get(topic) != fact, fact
        return is_new

    def probed(self, found: Mapping[str, bool | None]) -> None:
        if found:
            zones = ", ".join(sorted(zone for zone, has in found.items() if has)) or "none"
            self.once("probes", f"Probed {len(found)} zones. Spot capacity in: {zones}")

    def speeds(self, journal: Journal) -> None:
        for kind, speed in measured_speeds(journal).items():
            if f"speed {kind}" not in self._said:
                pace = format_duration(journal.spec.work_seconds / speed)
                self.once(
                    f"speed {kind}",
                    f"Measured {kind} at speed {speed:.2f}: {pace} for the whole job",
                )

    def progress(self, journal: Journal, work: Progress, now: float) -> None:
        """Log the job's progress each time that another tenth is done."""
        tenths = int(10 * work.done_seconds / work.total_seconds)
        if tenths > int(self._said.get("tenths", "0")):
            self._said["tenths"] = str(tenths)
            log.info(
                "%.0f%% done, %.0f%% checkpointed, %s spent, %s %s the deadline",
                100 * work.done_seconds / work.total_seconds,
                100 * work.saved_seconds / work.total_seconds,
                usd(journal.spent_usd),
                format_duration(abs(journal.deadline.at - now)),
                "to" if now <= journal.deadline.at else "past",
            )


@dataclass(slots=True)
class _Tolerance:
    """This context logs and swallows errors. It is a class because a generator is much slower."""

    notices: Notices
    doing: str
    again: bool

    def __enter__(self) -> None:
        return None

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if error is None:
            self.notices.forget(self.doing)
        elif isinstance(error, Exception) and not isinstance(error, JournalUnreachable):
            self.notices.trouble(self.doing, error, again=self.again)
            return True
        return False


def usd(amount: float) -> str:
    return f"${amount:,.2f}"


def when(at: float) -> str:
    return datetime.fromtimestamp(at, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def submitted(journal: Journal, now: float, speedup: float) -> None:
    span = format_duration(abs(journal.deadline.at - now))
    left = f"in {span}" if journal.deadline.at >= now else f"{span} ago"
    log.info("Deadline: %s, %s (%s)", when(journal.deadline.at), left, journal.deadline.source)
    work, policy = format_duration(journal.spec.work_seconds), journal.spec.policy
    log.info("Job %s: %s of work, policy %s", journal.key, work, policy)
    if speedup != 1:
        log.info("The market plays %g times faster: prices and lifetimes are in its hours", speedup)
    if journal.resumable and not journal.results:
        saved = journal.resumable[0]
        done = format_duration(work_in(journal, saved.checkpoint))
        log.info("Resuming from the checkpoint in %s (%s of work)", saved.region.name, done)
    elif journal.seed and not journal.results:
        size = size_in_words(journal.seed.size_bytes)
        log.info("The checkpoint directory starts with the %s of %s", size, journal.seed.source)


def chosen_gpus(journal: Journal) -> None:
    spec, names = journal.spec, defaultdict(list)
    for each in in_order(spec.machine_types):
        names[each.label].append(each.name)
    for label, same in names.items():
        log.info("GPUs %s: %s", label, ", ".join(same))
    first, *others = stated_speeds(spec).items() or [("", None)]
    if unknown := [kind for kind, speed in others if not (speed or kind in journal.usual_speeds)]:
        log.info(
            "`work` is for %s. The speed of %s is not known, so work there counts towards the "
            "deadline only if the job reports its progress. speed= states it.",
            first[0],
            ", ".join(unknown),
        )


def launched(journal: Journal, offer: Offer, choice: Choice) -> None:
    facts = [f"{(offer.capacity or offer.mode).label} {usd(offer.usd_per_hour)}/h"]
    if journal.spec.machine_types:
        facts.insert(0, offer.zone.machine_type)
    if choice.lifetime_hours is not None and choice.lifetime_hours < float("inf"):
        span = format_duration(3600 * choice.lifetime_hours)
        facts.append(f"about {span} expected until a preemption or the job's end")
    if offer.egress_usd >= 0.005:
        facts.append(f"egress {usd(offer.egress_usd)}")
    if journal.last_zone in (None, offer.zone):
        action = f"Launching in {offer.zone.name}"
    else:
        assert journal.last_zone
        action = f"Moving {journal.last_zone.name} -> {offer.zone.name}"
    log.info("%s (%s): %s", action, ", ".join(facts), choice.reason)


def pausing(launch: Launch, choice: Choice) -> None:
    action = "Leaving" if launch.capacity else "Pausing in"
    log.info("%s %s: %s", action, launch.zone.name, choice.reason)


def adopted(launch: Launch) -> None:
    log.info("Adopted the %s machine in %s", launch.terms, launch.zone.name)


def ready(journal: Journal, launch: Launch) -> None:
    cold = format_duration((launch.ready_at or 0.0) - launch.launched_at)
    start = "Started"
    if launch.restore:
        work = format_duration(work_in(journal, launch.restore))
        start = f"Resumed from {work} of checkpointed work"
    log.info("%s in %s, after a cold start of %s", start, launch.zone.name, cold)


def output(line: str, rank: int | None) -> None:
    _task_log.info(OUTPUT_LINE, "|" if rank is None else f"{rank}|", line)


def skipped(count: int) -> None:
    _task_log.warning(
        "Skipped %d parts of the job's output to catch up. `skynomad logs` shows them.", count
    )


def whole_log(journal: Journal, home: Region) -> None:
    """Log the command that shows the whole log, since Airflow may lose a trigger's lines."""
    if url := journal.log.url:
        _task_log.info("To read the whole log: %s", _command(["logs", url], home))


def how_to_fetch(journal: Journal, home: Region) -> str:
    """Return a sentence with the command that downloads the job's checkpoint, or ""."""
    if journal.spec.shard or not journal.url:
        return ""
    return f" To get its files: {_command(['fetch', journal.url, 'checkpoint'], home)}"


def _command(words: list[str], home: Region) -> str:
    provider = providers().get(home.cloud)
    return shlex.join(["skynomad", *words, *(provider.connection_flags(home) if provider else ())])


def not_tidied(region: Region) -> None:
    log.warning(
        "The job's data stays in %s, since some of its output there is not in the log yet. "
        "`skynomad cleanup` moves the output and deletes the rest.",
        region.name,
    )


def new_try(journal: Journal) -> str:
    job, due = journal.job, journal.deadline
    return (
        f"Try {journal.attempt.number} of {task_name(job)}, run {job.run_id}. "
        f"Deadline: {when(due.at)} ({due.source})"
    )


def preempted(launch: Launch, age_hours: float) -> None:
    log.info("Preempted in %s after %s", launch.zone.name, format_duration(3600 * age_hours))


def not_billed(launch: Launch, free_usd: float) -> None:
    log.info(
        "That early, a preemption in %s is free: %s is not billed", launch.zone.name, usd(free_usd)
    )


def never_reported(launch: Launch) -> None:
    log.warning(
        "The machine in %s was gone before it reported, which counts as a preemption. If this "
        "repeats, `skynomad doctor --launch` shows if machines can boot and reach the bucket.",
        launch.zone.name,
    )


def lost(launch: Launch, why: str) -> None:
    log.warning("Lost the machine in %s: %s", launch.zone.name, why)


def transferred(
    what: str, source: Region, target: Region, size_bytes: int, cost_usd: float
) -> None:
    facts = f"{size_in_words(size_bytes)}, {usd(cost_usd)}"
    route = f"within {source.name}" if source == target else f"{source.name} -> {target.name}"
    log.info("Copied %s %s (%s)", what, route, facts)


def read_in_place(data: Input, files: int) -> None:
    facts = f"{files:,} file{'s' * (files != 1)}, {size_in_words(data.size_bytes)}"
    log.info("The machine has read the input %r straight from its bucket (%s)", data.name, facts)


def size_in_words(size_bytes: int) -> str:
    size, unit = float(size_bytes), "B"
    for larger in ("kB", "MB", "GB", "TB"):
        if size >= 1000:
            size, unit = size / 1000, larger
    return f"{size:.3g} {unit}"


def unconfirmed(job: str, launches: Sequence[Launch]) -> None:
    for launch in launches:
        log.warning(
            "The cloud has not confirmed that the machine in %s ended. It ends itself %s; "
            "look for the tag %s to be sure.",
            launch.zone.name,
            f"by {when(launch.expires_at)}" if launch.expires_at else "soon after it starts",
            job,
        )


def late(journal: Journal, late_seconds: float) -> str:
    is_too_long = journal.spec.work_seconds > journal.deadline.at - journal.started_at > 0
    text = (
        f"The deadline {when(journal.deadline.at)} cannot be met: at best the job ends "
        f"{format_duration(late_seconds)} after it."
    )
    is_guess = not (journal.cold_starts_seconds or journal.usual_cold_start_seconds)
    if is_guess and late_seconds <= journal.spec.cold_start_seconds:
        text += (
            f" That counts {format_duration(journal.spec.cold_start_seconds)} for a machine to "
            "start, which is only the estimate in cold_start. Lower it if yours start sooner."
        )
    return text + f" {TRY_A_BATCH}" * (is_too_long and not journal.spec.shard)


def renamed(new_names: Mapping[str, str]) -> None:
    old, new = next(iter(new_names.items()))
    more = f", and {len(new_names) - 1:,} more likewise" if len(new_names) > 1 else ""
    log.info("Another shard or run has delivered a %r, so this one's is %r%s", old, new, more)


def failure(launch: Launch, status: Status) -> str:
    lines = ["Its last lines:", *status.last_lines] if status.last_lines else []
    return "\n".join([f"In {launch.zone.name}, {status.detail}.", *lines])


def too_many_losses(count: int, launch: Launch, why: str) -> str:
    return (
        f"{count} machines in a row broke before saving any work. The last was in "
        f"{launch.zone.name}: {why}. A job that takes all of the memory can hang its machine."
    )


def damaged(what: str, why: str, then: str) -> None:
    log.warning("The record %s is damaged (%s). %s", what, why, then)


def not_read_back(url: str, error: Exception) -> None:
    log.warning(
        "The cloud accepted every result, but %s could not be listed to check them there (%s).",
        url,
        error,
    )


def other_files(url: str, names: Sequence[str], *, has_more: bool) -> None:
    log.warning(
        "%s also holds files that this job did not write, from other tasks or mapped instances "
        "that share this output_url, or from an earlier run. They were left as they are: %s%s.",
        url,
        ", ".join(map(repr, names[:10])),
        f" and {'at least ' * has_more}{len(names) - 10:,} more" if names[10:] else "",
    )
