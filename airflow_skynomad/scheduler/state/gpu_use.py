"""How much of its GPUs a job uses, and what to advise. It is stored in the journal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

from airflow_skynomad.agent.protocol import BUSY_GPU_PERCENT, GpuReading

LEAST_READINGS = 10
"""Before any advice."""
IDLE_PERCENT = 30
HEADROOM = 1.2
SIZES_GB = (16, 24, 40, 48, 80)
"""Of the GPUs that the clouds commonly sell."""


@dataclass
class GpuUse:
    """Of the kind of machine that the job ran on last."""

    name: str
    count: int
    """On each node."""
    total_gb: float
    peak_gb: float = 0.0
    """Both of one GPU, in the binary GB by which its size is named."""
    readings: int = 0
    mean_percent: float = 0.0
    busy: list[int] = field(default_factory=list)
    """Which of a node's have ever been seen to compute."""

    def add(self, gpus: Sequence[GpuReading]) -> None:
        self.readings += 1
        self.mean_percent += (
            fmean(gpu.percent for gpu in gpus) - self.mean_percent
        ) / self.readings
        self.peak_gb = max(self.peak_gb, *(gpu.peak_mib / 1024 for gpu in gpus))
        busy = {n % self.count for n, gpu in enumerate(gpus) if gpu.percent >= BUSY_GPU_PERCENT}
        self.busy = sorted(busy.union(self.busy))

    def figures(self) -> dict[str, float]:
        return {
            "gpu_utilization_percent": round(self.mean_percent, 1),
            "gpu_peak_memory_gb": round(self.peak_gb, 1),
        }

    def describe(self) -> str:
        return (
            f"{self.count} x {self.name}, {self.mean_percent:.0f}% busy on average, with up to "
            f"{self.peak_gb:.1f} of {self.total_gb:.1f} GB of memory in use"
        )

    def advice(self) -> str | None:
        if self.readings < LEAST_READINGS:
            return None
        if not self.busy:
            return "The job never used a GPU: check that its framework was built for CUDA."
        if (used := len(self.busy)) < self.count:
            return (
                f"The job used only {used} of the machine's {self.count} GPUs, so one with fewer "
                "would do the same for less."
            )
        if self.mean_percent < IDLE_PERCENT:
            return (
                f"The GPUs were idle {100 - self.mean_percent:.0f}% of the time, so the job "
                "probably waits for its data, and more cpus or a cheaper GPU would lower its cost."
            )
        fitting = [
            gb for gb in SIZES_GB if HEADROOM * self.peak_gb <= gb < self.total_gb / HEADROOM
        ]
        if fitting and self.peak_gb:
            return (
                f"The job used at most {self.peak_gb:.1f} GB of each GPU, so it would fit "
                f'a smaller one: try gpus="{fitting[0]}GB+:{self.count}".'
            )
        return None
