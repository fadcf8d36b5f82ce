"""The judge watches a job from the cloud's side, and reports which promises were broken."""

from __future__ import annotations

import asyncio
import contextlib
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from airflow_skynomad.checkpoints.checksum import Damaged, load_checked
from airflow_skynomad.checkpoints.head import Checkpoint, read_head
from airflow_skynomad.checkpoints.manifest import Corrupt, read_manifest
from airflow_skynomad.checkpoints.store import Missing, Store
from airflow_skynomad.clouds.interface import State
from airflow_skynomad.durations import parse_duration
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.job import JobSpec, Outcome, Result
from airflow_skynomad.scheduler.report.log_files import LogReader, unkept_output
from airflow_skynomad.scheduler.state.journal import journal_key
from airflow_skynomad.scheduler.storage.journals import read_backup, read_journal
from airflow_skynomad.simulation.clock import virtual_now
from chaos import waste
from chaos.cloud import HOUR, SimulatedCloud
from chaos.damage import Damage
from chaos.driver import Driver
from chaos.faults import Fault, Faults
from chaos.machine import Machine

LOOK_SECONDS = 120.0
UNWATCHED_SECONDS = 1200.0
"""How long a machine may run without an open launch in the journal, not counting outages."""


@dataclass
class Findings:
    """Findings record the faults that struck one job, and the promises that it broke."""

    seed: int
    broken: dict[str, str] = field(default_factory=dict)
    """The first violation of each promise: "leaked", "duplicated", "lost", "late" or "wasteful"."""
    struck: Counter[str] = field(default_factory=Counter)
    is_within_allowance: bool = True
    missed_deadline: bool = False
    is_bill_limited: bool = False
    launches: int = 0
    capacities: Counter[str] = field(default_factory=Counter)
    """The number of launches on each kind of reservation or flex-start."""
    fault_log: list[str] = field(default_factory=list)


class Judge:
    """A judge checks one job against every promise, both while it runs and after it ends."""

    def __init__(
        self,
        seed: int,
        job: str,
        cloud: SimulatedCloud,
        faults: Faults,
        deadline: float,
        drivers: Sequence[Driver],
    ) -> None:
        self.findings = Findings(seed, struck=faults.struck, fault_log=faults.log)
        self.is_deserted = False
        self._job, self._cloud, self._faults = job, cloud, faults
        self._deadline, self._drivers = deadline, drivers
        self._unwatched = Counter[str]()
        self._damage = Damage(cloud, faults)
        self._bad: set[Checkpoint] = set()
        """Snapshots that are whole, but that the job cannot load."""
        self._doomed_at = self._warned_at = math.inf
        self._last_journal: Any = None
        self._is_journal_sound = False
        cloud.on_launch = self._admit

    @property
    def _damaged(self) -> set[float]:
        """Return the seconds of work in each checkpoint that damage has made unusable."""
        return {each.work_seconds for each in self._damage.spoilt_checkpoints()}

    def _break(self, promise: str, how: str) -> None:
        self.findings.broken.setdefault(promise, f"at {virtual_now():.0f} s, {how}")

    def _admit(self, machine: Machine) -> None:
        if machine.request.boot is None:
            return
        faults, region = self._faults, machine.request.zone.region
        self.findings.launches += 1
        self._journal()
        if capacity := machine.request.capacity:
            self.findings.capacities[capacity.kind] += 1
        machine.skew_seconds = faults.skew("a machine")
        machine.has_bucket = lambda: not faults.is_down(Fault.BUCKET_DOWN, region)
        machine.on_moment = partial(self._at_moment, machine)
        machine.on_upload = partial(self._check_upload, machine)
        if any(other.published for other in self._cloud.workers):
            if not self._bad:
                self._damage.may_strike("migration")
            faults.endanger(machine, "migration")

    def _at_moment(self, machine: Machine, moment: str) -> None:
        others = [other for other in self._cloud.workers if other is not machine]
        if not self._bad:
            self._damage.may_strike(moment)
        if moment == "end":
            return
        if moment == "start":
            self._check_start(machine, others)
            self._refuse_if_bad(machine)
        self._faults.endanger(machine, moment)

    def _check_upload(self, machine: Machine, key: str) -> None:
        """Check that a manifest reaches the bucket only after all the blobs that it lists."""
        # What a sealed machine builds on may have been pruned, and it can publish nothing.
        if (
            not key.endswith("/manifest.json")
            or self._damage.has_hit_a_snapshot
            or _is_sealed(machine)
        ):
            return
        try:
            blobs = read_manifest(machine.store, key).blobs
        except Corrupt as error:
            return self._break("lost", f"a manifest cannot be read: {error}")
        if absent := [blob for blob in blobs if machine.store.size(blob) is None]:
            self._break("lost", f"a manifest is in the bucket without its blob {min(absent)}")

    def _check_whole(self, journal: Any) -> None:
        """Check that no object of a kept checkpoint has been deleted."""
        keys = {c.manifests[0]: k for m in self._cloud.workers for c, k in m.keys.items()}
        kept: list[tuple[str, Store]] = [
            (each["checkpoint"]["manifests"][0], self._cloud.stores[Region(*each["region"])])
            for each in journal["saved"]
        ]
        for machine in self._cloud.workers:
            boot = machine.request.boot
            if boot and boot.mailbox.launch == journal["publisher"] and machine.published:
                is_open = any(e["number"] == boot.mailbox.launch for e in journal["launches"])
                if is_open:  # The journal may be behind its head.
                    head = read_head(machine.store, boot.mailbox.head)
                    kept = [(each.manifests[0], machine.store) for each in head.checkpoints]
        for manifest, store in kept:
            needed = keys[manifest] - self._damage.keys
            if absent := [key for key in needed if store.size(key) is None]:
                self._break("lost", f"{min(absent)}, of a kept checkpoint, has been deleted")

    def _refuse_if_bad(self, machine: Machine) -> None:
        """Make the job fail to load its restored snapshot, with some chance.

        At most one snapshot is bad, and only if the job can fall back from it, so the task must
        still succeed.
        """
        if not machine.restored:
            return
        saved = self._journal()["saved"]
        has_older = any(e["checkpoint"]["work_seconds"] < machine.work_seconds for e in saved)
        may_be_bad = (has_older or not machine.restored.is_clean) and not self._bad
        if (
            may_be_bad
            and not self._damaged
            and self._faults.strikes(Fault.BAD_SNAPSHOT, 0.4, math.inf)
        ):
            self._bad.add(machine.restored)
        machine.is_refused = machine.restored in self._bad

    def _check_start(self, machine: Machine, others: Sequence[Machine]) -> None:
        if _is_sealed(machine):
            return  # A sealed machine will stop in a moment, and can publish nothing.
        if machine.restore_error:
            self._break("lost", f"it resumed from damaged files: {machine.restore_error}")
        for other in others:
            if (
                other.restored_seconds is not None
                and other.state is State.ALIVE
                and not _is_sealed(other)
            ):
                self._break("duplicated", "two machines run the job, and both can publish")
        saves = sorted((c.work_seconds for other in others for c in other.published), reverse=True)
        # Two checkpoints are kept, so with one damaged, the job must resume from the other.
        owed = saves[0] if saves and not self._damaged else 0.0
        if len(self._damaged) == 1 and len(saves) > 1:
            owed = max(work for work in [*saves, 0.0] if work not in self._damaged)
        if any(map(_failed_on_its_snapshot, others)):
            line, is_doubted = _line_of_saves(others)
            best = line[-2:-1] if is_doubted else line[-1:]
            is_owed = best and not self._damaged and (best[0].is_clean or not is_doubted)
            owed = best[0].work_seconds if is_owed else 0.0
        if machine.work_seconds < owed:
            self._break("lost", f"it resumed from {machine.work_seconds} s, but {owed} were saved")
        if machine.work_seconds not in (0.0, *saves):
            self._break("lost", f"it resumed from {machine.work_seconds} s, which was never saved")

    async def watch(self) -> None:
        """Check the journal and the machines at regular intervals, until cancelled."""
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            journal, now = self._journal(), virtual_now()
            if not self._is_journal_sound:
                continue
            if journal["warned_late"]:
                self._warned_at = min(self._warned_at, now)
            if not journal["verdict"]:
                self._check_whole(journal)
            # A driver whose clock is behind takes the deadline to be that much later.
            behind = max(0.0, *(now - driver.world.now() for driver in self._drivers))
            if not journal["verdict"] and self._earliest_finish() > self._deadline + behind:
                self._doomed_at = min(self._doomed_at, now)
            known = [] if journal["is_done"] else [each["token"] for each in journal["launches"]]
            for machine in self._cloud.alive:
                token, region = machine.request.token, machine.request.zone.region
                if not (token in known or self.is_deserted or self._is_cut_off(region)):
                    self._unwatched[token] += 1
                    if self._unwatched[token] * LOOK_SECONDS > UNWATCHED_SECONDS:
                        self._break("leaked", "a machine runs that the journal does not hold open")

    def _is_cut_off(self, region: Region) -> bool:
        home = self._cloud.regions[0]
        return self._faults.is_down(Fault.REGION_DOWN, region) or self._faults.is_down(
            Fault.BUCKET_DOWN, home
        )

    def _journal(self) -> Any:
        """Return the journal, or the last sound one that was seen."""
        self._is_journal_sound = False
        with contextlib.suppress(Missing, Damaged):
            home = self._cloud.stores[self._cloud.regions[0]]
            self._last_journal = load_checked(home.get(journal_key(self._job)))
            self._is_journal_sound = True
        return self._last_journal

    def _earliest_finish(self) -> float:
        done = [each.exact_work_seconds for each in self._cloud.alive]
        done += [c.work_seconds for each in self._cloud.workers for c in each.published]
        # Use only the length that the driver could know, from `work` or from reported progress.
        workload, most = self._cloud.workload, max(done, default=0.0)
        seconds = workload.seconds
        if not (workload.reports_fraction and most >= 0.2 * seconds):
            seconds = min(seconds, max(most, self._journal()["spec"]["work_seconds"]))
        return virtual_now() + seconds - most

    def _is_as_long_as_promised(self) -> bool:
        """Return whether the job's real length is within what its deadline is guaranteed for."""
        journal, workload = self._journal(), self._cloud.workload
        work, error = journal["spec"]["work_seconds"], journal["spec"]["work_error"]
        # The log rounds its figure down, and the job is held to the exact one too.
        figures = [work + min(error * work, journal["spare_seconds"] or 0.0)]
        for text in re.findall(
            "guaranteed for up to (.+?) of work", whole_log(self._cloud, self._job)
        ):
            figures.append(parse_duration("the log's figure", text).total_seconds() - 0.5)
        return bool(workload.seconds + 2 * workload.transfer_seconds <= max(figures) + 1e-6)

    async def conclude(self, outcome: Outcome | None, spec: JobSpec) -> None:
        """Wait for the job's machines to end, and then check its outcome, cost and log."""
        cloud, faults = self._cloud, self._faults
        if self.is_deserted:
            # Wait for the machine's hard time limit, which a late job's last driver has extended.
            limit = max(self._deadline, virtual_now() + spec.work_seconds)
            limit += max(HOUR, spec.work_seconds / 4) + UNWATCHED_SECONDS
        else:
            busy_until = [d.stalled_until for d in self._drivers] + [o.end for o in faults.outages]
            limit = max(virtual_now(), *busy_until) + UNWATCHED_SECONDS
        while virtual_now() < limit and (cloud.alive or not all(d.is_dead for d in self._drivers)):  # noqa: ASYNC110
            await asyncio.sleep(LOOK_SECONDS)
        # A hung machine cannot end itself. With no Airflow, only `skynomad cleanup` can.
        if any(not (machine.is_hung and self.is_deserted) for machine in cloud.alive):
            self._break("leaked", "a machine outlived its job")
        is_within = faults.delay_seconds <= cloud.timing.allowance_seconds
        self.findings.is_within_allowance = is_within and self._is_as_long_as_promised()
        if not self.is_deserted:
            self._check_outcome(outcome)
        if outcome and outcome.result is Result.SUCCEEDED:
            self._check_waste(spec)
        self._check_log()

    def _check_waste(self, spec: JobSpec) -> None:
        cloud, faults = self._cloud, self._faults
        # The paper's policy does stop and start repeatedly, and is kept as it was published.
        if spec.policy == "forecast" and (how := waste.churn(cloud, faults)):
            self._break("wasteful", how)
        self.findings.is_bill_limited = waste.is_bill_limited(cloud, spec, faults)
        if self.findings.is_bill_limited and (how := waste.overspending(cloud, spec, faults)):
            self._break("wasteful", how)

    def _check_log(self) -> None:
        """Check that `skynomad logs` would show each machine's lines once and in order."""
        lines = whole_log(self._cloud, self._job).splitlines()
        for machine in self._cloud.workers:
            assert machine.request.boot
            talkers = set(range(machine.request.num_nodes)) - {machine.silent_rank}
            node = f"{max(talkers)}| " if machine.request.num_nodes > 1 else "| "
            mark = f"{node}{machine.request.boot.mailbox.root} "
            kept = [line.removeprefix(node) for line in lines if line.startswith(mark)]
            # If a machine in a region that is down outlives the job, nobody reads its last lines.
            owed = machine.printed if self._ended_in_time(machine) else machine.printed[: len(kept)]
            if journal_key(self._job) in self._damage.keys:  # Its backup may repeat some.
                kept = list(dict.fromkeys(kept))
                owed = owed if self._ended_in_time(machine) else owed[: len(kept)]
            if kept != owed:
                self._break("lost", f"the log has {len(kept)} of a machine's {len(owed)} lines")

    def _ended_in_time(self, machine: Machine) -> bool:
        journal = self._journal()
        if not (journal["is_done"] and journal["verdict"]["result"] == Result.SUCCEEDED):
            return True
        return machine.ended_at is not None and machine.ended_at <= journal["verdict"]["at"]

    def _check_outcome(self, outcome: Outcome | None) -> None:
        cloud = self._cloud
        if outcome is None:
            return self._break("late", "the task never ended")
        if outcome.result is not Result.SUCCEEDED:
            is_own_fault = cloud.workload.exit_code and "exited with code" in outcome.message
            is_deleted = (
                journal_key(self._job) in self._damage.keys and "was deleted" in outcome.message
            )
            if outcome.result is not Result.CANCELLED and not (is_own_fault or is_deleted):
                self._break("late", f"the task failed: {outcome.message}")
            return self._check_kept()
        results = [cloud.output.get(entry.key) for entry in cloud.output.list("")]
        if results != [b"%d" % cloud.workload.seconds] * 2:
            self._break("lost", f"the results are {results}")
        finishers = [m for m in cloud.workers if m.work_seconds >= cloud.workload.seconds]
        finished_at = finishers[-1].ended_at or math.inf
        self.findings.missed_deadline = finished_at > self._deadline
        if self.findings.missed_deadline and self.findings.is_within_allowance:
            self._break("late", f"it ended {finished_at - self._deadline:.0f} s late")
        # A loss takes a while to notice, and a driver that is away can say nothing.
        warn_by = self._doomed_at + self._time_to_notice()
        if self.findings.missed_deadline and warn_by < min(finished_at, self._warned_at):
            self._break("late", f"it was doomed at {self._doomed_at:.0f} s, and did not warn")
        return None

    def _time_to_notice(self) -> float:
        faults, timing = self._faults, self._cloud.timing
        return timing.patience_seconds + 2 * LOOK_SECONDS + faults.absence_seconds

    def _check_kept(self) -> None:
        """Check that a failed or cancelled job still has its newest checkpoint."""
        saves, _ = _line_of_saves(self._cloud.workers)
        if not saves or self._damaged:
            return
        newest = saves[-1]
        if not any(store.size(newest.manifests[0]) for store in self._cloud.stores.values()):
            self._break("lost", "the newest checkpoint is gone")


def whole_log(cloud: SimulatedCloud, job: str) -> str:
    """Return the job's whole log, including output that is still only in the machines' buckets."""
    home = cloud.stores[cloud.regions[0]]
    found = read_journal(home, job)
    journal = found[0] if found else read_backup(home, job)
    assert journal
    log = journal.log
    texts = list(LogReader(home, job).read_on(log))
    for source in log.sources:
        texts += unkept_output(cloud.stores[source.region], source)
    return "".join(texts)


def _failed_on_its_snapshot(machine: Machine) -> bool:
    return machine.has_failed and machine.restored is not None and not machine.published


def _line_of_saves(machines: Sequence[Machine]) -> tuple[list[Checkpoint], bool]:
    """Return the checkpoints that led to the latest, and whether the job failed to load it."""
    line: list[Checkpoint] = []
    is_doubted = False
    for machine in machines:
        if machine.published:
            line = [each for each in line if each.work_seconds <= (machine.restored_seconds or 0)]
            line, is_doubted = [*line, *machine.published], False
        is_doubted |= _failed_on_its_snapshot(machine)
    return line, is_doubted


def _is_sealed(machine: Machine) -> bool:
    assert machine.request.boot
    return read_head(machine.store, machine.request.boot.mailbox.head).sealed
