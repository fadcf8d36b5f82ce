"""Builds the data for a job's page from its journal."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any

from airflow_skynomad.page.view import Costs, Stint, Summary, View
from airflow_skynomad.scheduler.report.summary import (
    cluster_share,
    cluster_use,
    job_state,
    on_demand_usd,
)
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.launch import Launch, PastLaunch
from airflow_skynomad.scheduler.state.progress import progress
from airflow_skynomad.scheduler.state.timeline import Sample


def view_of(journal: Journal) -> View:
    timeline, results, verdict = journal.timeline, journal.results, journal.verdict
    speedup = timeline.speedup
    launches: list[Launch | PastLaunch] = [*journal.past, *journal.machines]
    stints = sorted(map(_stint, launches), key=lambda stint: stint.launched_at)
    work = progress(journal)
    work_seconds, samples = work.total_seconds, timeline.samples
    if results:
        work_seconds = results.work_seconds
        samples = [sample for sample in samples if sample.at < results.finished_at]
        samples.append(Sample(results.finished_at, work_seconds, work_seconds))
    is_past_estimate = bool(journal.current) and work.is_past_estimate and not verdict
    # Clean-up writes to the journal too, long after the job's end.
    as_of = verdict.at if verdict and journal.is_done else journal.written_at
    return View(
        job=journal.key,
        dag_id=journal.job.dag_id,
        run_id=journal.job.run_id,
        task_id=journal.job.task_id,
        map_index=journal.job.map_index,
        as_of=max(as_of, journal.started_at),
        summary=summary_of(journal),
        # The lines after the first are the job's own output.
        message=verdict.message.partition("\n")[0] if verdict else "",
        policy=journal.spec.policy,
        num_nodes=journal.spec.num_nodes,
        output_url=journal.output_url,
        speedup=speedup,
        deadline_source=journal.deadline.source,
        expected_finish=None if verdict or is_past_estimate else timeline.earliest_finish,
        is_at_risk=timeline.is_at_risk,
        work_seconds=max(work_seconds, 1e-3),
        reserve_seconds=timeline.reserve_seconds,
        costs=_costs(journal, speedup),
        stints=stints,
        samples=samples,
        probes=timeline.probes,
        turns=timeline.turns,
        stalls=timeline.stalls,
        gpu_use=journal.gpu_use,
        gpu_samples=timeline.gpu_samples,
        waits=timeline.waits,
        failed_tries=timeline.failed_tries,
        try_number=journal.attempt.number,
        has_failed_lines=bool(results and results.has_failed_lines),
        is_past_estimate=is_past_estimate,
        cluster_seconds=cluster_use(journal).seconds,
        cluster_share=cluster_share(journal),
    )


def summary_of(journal: Journal) -> Summary:
    """Return the figures that both the overview and `skynomad jobs` add up."""
    results, verdict = journal.results, journal.verdict
    launches: list[Launch | PastLaunch] = [*journal.past, *journal.machines]
    has_worked = results or any(launch.ready_at is not None for launch in launches)
    return Summary(
        state=job_state(journal),
        has_ended=journal.is_done,
        started_at=journal.started_at,
        deadline_at=journal.deadline.at,
        finished_at=results.finished_at if results else None,
        ended_at=verdict.at if verdict else None,
        cost_usd=journal.spent_usd,
        on_demand_usd=on_demand_usd(journal, journal.timeline.speedup) if has_worked else None,
        preemptions=journal.preemptions,
        migrations=journal.migrations,
        earlier=tuple(Summary(has_ended=True, **asdict(job)) for job in journal.earlier_jobs),
        **_files(journal),
    )


def _files(journal: Journal) -> dict[str, Any]:
    if count := journal.files:
        return {"files_done": count.done_count, "files_set_aside": count.set_aside_count}
    rules = journal.spec.program.shard
    return {"files_done": rules.files - rules.files_left} if rules else {}


def _stint(launch: Launch | PastLaunch) -> Stint:
    return Stint(
        zone=launch.zone.name,
        region=launch.zone.region.name,
        machine_type=launch.zone.machine_type,
        mode=launch.mode,
        launched_at=launch.launched_at,
        ready_at=launch.ready_at,
        ended_at=launch.ended_at,
        ending=launch.ending.value if launch.ending else None,
        usd=launch.meter.usd if isinstance(launch, Launch) else launch.usd,
        terms=launch.capacity.label if launch.capacity else "",
        usd_per_hour=launch.meter.usd_per_hour if isinstance(launch, Launch) else None,
    )


def _costs(journal: Journal, speedup: float) -> Costs:
    """Return the job's costs: the ledger's, which cover ended machines, plus the open launches'."""
    ledger = replace(journal.ledger)
    for launch in journal.launches:
        meter, ready_at = launch.meter, launch.ready_at
        if meter.until_hours > meter.since_hours:
            ready = None if ready_at is None else (ready_at - journal.started_at) * speedup / 3600
            ledger.add_launch(meter, ready)
    return Costs(**asdict(ledger))
