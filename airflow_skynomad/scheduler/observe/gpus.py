"""This module records a machine's GPU readings in the journal."""

from __future__ import annotations

import math
from statistics import fmean

from airflow_skynomad.scheduler.state.gpu_use import GpuUse
from airflow_skynomad.scheduler.state.journal import Journal
from airflow_skynomad.scheduler.state.launch import Launch
from airflow_skynomad.scheduler.state.timeline import GpuSample


def note_gpu_use(journal: Journal, launch: Launch, now: float) -> None:
    """Add the GPU readings of a new heartbeat to the job's totals and timeline."""
    if not (launch.status and (gpus := launch.status.gpus)):
        return
    name, count, use = gpus[0].name, max(1, len(gpus) // journal.spec.num_nodes), journal.gpu_use
    if not (use and (use.name, use.count) == (name, count)):
        use = journal.gpu_use = GpuUse(name, count, gpus[0].total_mib / 1024)
    use.add(gpus)
    fullest = max(gpu.used_mib / (gpu.total_mib or math.inf) for gpu in gpus)
    sample = GpuSample(
        round(now, 1), round(fmean(gpu.percent for gpu in gpus)), round(100 * fullest)
    )
    journal.timeline.sample_gpus(sample, journal.deadline.at - journal.started_at)
