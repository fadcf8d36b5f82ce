"""This module makes a finished job's report: the task's return value and the log's last lines."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from airflow_skynomad.clouds.interface import MIN_BILLED_SECONDS
from airflow_skynomad.durations import format_duration
from airflow_skynomad.scheduler.job import Outcome, Result
from airflow_skynomad.scheduler.report.task_log import how_to_fetch, log, usd, when
from airflow_skynomad.scheduler.state.cluster_use import ClusterUse
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.progress import cold_start_seconds, progress
from airflow_skynomad.scheduler.world import Fleet


def outcome(journal: Journal, speedup: float) -> Outcome:
    """Return the result and the figures of a job whose ending has been decided."""
    assert journal.verdict
    ledger, results = journal.ledger, journal.results
    baseline, cluster = on_demand_usd(journal, speedup), cluster_use(journal)
    on_cluster = {
        "cluster_hours": round(cluster.seconds * speedup / 3600, 4),
        "cluster_usd": round(cluster.usd, 4),
    }
    return Outcome(
        journal.verdict.result,
        journal.verdict.message,
        {
            "job_url": journal.url,
            "output_url": journal.output_url,
            "cost_usd": round(ledger.total_usd, 4),
            "on_demand_cost_usd": None if baseline is None else round(baseline, 4),
            "deadline_met": results is not None and results.finished_at <= journal.deadline.at,
            "preemptions": journal.preemptions,
            "migrations": journal.migrations,
            "compute_usd": round(ledger.compute_usd, 4),
            "cold_start_usd": round(ledger.cold_start_usd, 4),
            "probe_usd": round(ledger.probe_usd, 4),
            "egress_usd": round(ledger.egress_usd, 4),
            **(on_cluster if cluster.seconds else {}),
            **(journal.gpu_use.figures() if journal.gpu_use else {}),
        },
    )


def on_demand_usd(journal: Journal, speedup: float) -> float | None:
    """Return the price of the same work on the cheapest on-demand machine, or None if unknown.

    That includes one cold start.

    Work on a cluster counts at what it cost there, so that it does not pass for a saving on spot.
    """
    if journal.on_demand_usd_per_work_hour is None:
        return None
    rented_seconds = _work_seconds(journal) * (1 - (share := cluster_share(journal)))
    cold_start = min(journal.cold_starts_seconds, default=cold_start_seconds(journal))
    billed_seconds = max(MIN_BILLED_SECONDS, (rented_seconds + cold_start) * speedup) * (share < 1)
    other_usd = journal.spec.shard.earlier_on_demand_usd if journal.spec.shard else 0.0
    other_usd += cluster_use(journal).usd
    return other_usd + journal.on_demand_usd_per_work_hour * billed_seconds / 3600


def cluster_use(journal: Journal) -> ClusterUse:
    """Return what the job has done on a cluster, with the launches that are still open."""
    use = replace(journal.cluster_use)
    for launch in journal.machines:
        if launch.is_on_cluster:
            use.seconds += max(0.0, (launch.ended_at or launch.heard_at) - launch.launched_at)
            use.usd += launch.meter.usd
            if launch.status and not launch.is_sealed:
                use.work_seconds += max(0.0, launch.status.work_seconds - launch.restored_seconds)
    return use


def cluster_share(journal: Journal) -> float:
    """Return the share of the job's work so far that was done on a cluster."""
    if not (seconds := cluster_use(journal).work_seconds):
        return 0.0
    return min(1.0, round(seconds / max(seconds, _work_seconds(journal)), 6))


def _work_seconds(journal: Journal) -> float:
    return journal.results.work_seconds if journal.results else progress(journal).done_seconds


def cost_line(cost_usd: float, baseline_usd: float | None) -> str:
    if not baseline_usd:
        return f"Cost: {usd(cost_usd)}"
    percent = round(100 * (1 - cost_usd / baseline_usd))
    change = f"{abs(percent)}% {'less' if percent > 0 else 'more'}" if percent else "about the same"
    return f"Cost: {usd(cost_usd)} against {usd(baseline_usd)} on-demand ({change})"


def summary_lines(journal: Journal, fleet: Fleet) -> Iterator[str]:
    """Yield the log's closing lines: how the job ended, what it cost and where its data is."""
    assert journal.verdict
    ledger, results, speedup = journal.ledger, journal.results, fleet.timing.speedup
    succeeded = journal.verdict.result is Result.SUCCEEDED
    if results and succeeded:
        spare = journal.deadline.at - results.finished_at
        side = "before" if spare >= 0 else "after"
        margin = format_duration(abs(spare))
        yield f"Finished at {when(results.finished_at)}, {margin} {side} the deadline"
    else:
        kept = f". {_kept(journal, fleet)}" if journal.saved else ""
        reason = journal.verdict.message.partition("\n")[0].rstrip(".")
        yield f"Stopped: {reason}{kept}"
    cluster, share = cluster_use(journal), cluster_share(journal)
    baseline = on_demand_usd(journal, speedup) if results and succeeded and share < 1 else None
    yield cost_line(ledger.total_usd, baseline)
    if cluster.seconds:
        yield (
            f"On the cluster: {share:.0%} of the work, in {format_duration(cluster.seconds)}, for "
            f"{usd(cluster.usd)}" + ". Only the rest is compared with on-demand" * bool(baseline)
        )
    yield (
        f"Of which compute {usd(ledger.compute_usd)}, cold starts {usd(ledger.cold_start_usd)}, "
        f"probes {usd(ledger.probe_usd)}, egress {usd(ledger.egress_usd)}"
    )
    yield f"Preemptions: {journal.preemptions}. Moves between regions: {journal.migrations}"
    if use := journal.gpu_use:
        yield f"GPUs: {use.describe()}"
        if advice := use.advice():
            yield advice
    if succeeded:
        yield f"Output: {journal.output_url}"
    if succeeded and journal.resumes_after_success:
        yield (
            "A line of the job failed. Clear the task to resume, before `skynomad cleanup` deletes "
            f"the checkpoint as it does a failed job's. {_kept(journal, fleet)}"
        )
    elif succeeded and journal.keeps_checkpoint:
        yield _kept(journal, fleet)
    elif succeeded and journal.spec.program.keep_checkpoint:
        yield "There is no checkpoint to keep, since the job left no files to save."


def _kept(journal: Journal, fleet: Fleet) -> str:
    where = journal.saved[0].region.name
    return f"The checkpoint is kept in {where}.{how_to_fetch(journal, fleet.home)}"


def log_summary(journal: Journal, fleet: Fleet) -> None:
    for line in summary_lines(journal, fleet):
        log.info("%s", line)


def job_state(journal: Journal) -> str:
    """Return the job's state in one word, such as "running" or "succeeded"."""
    if journal.verdict:
        return journal.verdict.result.value if journal.is_done else "finishing"
    if journal.current:
        return "starting" if journal.current.ready_at is None else "running"
    return "moving" if journal.machines else "waiting"
