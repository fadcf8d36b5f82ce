"""This module tracks how much a job uses its GPUs, and advises on a cheaper machine."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean

from airflow_skynomad.agent.protocol import BUSY_GPU_PERCENT, GpuReading

LEAST_READINGS = 10
"""No advice is given until there are this many readings."""
IDLE_PERCENT = 30
HEADROOM = 1.2
SIZES_GB = (16, 24, 40, 48, 80)
"""These are the memory sizes of the GPUs that clouds commonly sell."""


@dataclass
class GpuUse:
    """This sums up a job's use of the GPUs on the kind of machine that it ran on last."""

    name: str
    count: int
    """This is the number of GPUs on each node."""
    total_gb: float
    peak_gb: float = 0.0
    """The total and the peak are the memory of one GPU, in binary gigabytes."""
    readings: int = 0
    mean_percent: float = 0.0
    busy: list[int] = field(default_factory=list)
    """These are the indexes, within a node, of the GPUs that have ever been seen busy."""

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
        """Return a sentence on how the job could use cheaper GPUs, or None."""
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
