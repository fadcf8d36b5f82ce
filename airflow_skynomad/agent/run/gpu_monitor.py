"""This module measures the GPUs' utilization and memory, and detects hardware faults."""

from __future__ import annotations

import csv
import math
import os
import re
import shutil
import subprocess
import time
from collections.abc import Sequence
from concurrent.futures import wait

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.protocol import BUSY_GPU_PERCENT, OWN_MACHINE, GpuReading

_FIELDS = "name,utilization.gpu,memory.used,memory.total,ecc.errors.uncorrected.volatile.total"
_QUERY = ("nvidia-smi", f"--query-gpu={_FIELDS}", "--format=csv,noheader,nounits")
_CALL_SECONDS = 20.0
_OFF_THE_BUS = 15
"""`nvidia-smi` exits with this code when a GPU has become unreachable."""
_HARDWARE = re.compile(
    r".*(uncorrectable (ECC|NVLink) error|cudaErrorECCUncorrectable|CUDA_ERROR_ECC_UNCORRECTABLE"
    r"|fallen off the bus|GPU is lost|Unable to determine the device handle"
    # NVIDIA blames these Xid codes on hardware or firmware, but 13, 31, 43 and 45 on the program.
    r"|Xid(?: \([^)]*\))?:? (48|62|64|74|79|94|95|119|120|140|143)\b).*"
)


class GpuMonitor:
    """This polls `nvidia-smi` for each GPU's utilization and memory, and for hardware faults."""

    def __init__(self) -> None:
        self.readings: tuple[GpuReading, ...] = ()
        self.fault: str | None = None
        """This describes the hardware fault that occurred while the job ran, if one did."""
        self._read_at = -math.inf
        self._ecc_errors: int | None = None
        self._kernel_faults: set[str] = set()
        self._suspected = self._is_on = False

    def start(self, interval_seconds: float) -> None:
        """Start polling in a background thread, since `nvidia-smi` can hang and resist a kill."""
        self._is_on = shutil.which(_QUERY[0]) is not None
        if self._is_on:
            self._kernel_faults = set(_kernel_faults())
            in_background(lambda: self._watch(interval_seconds))

    def is_busy(self, since_seconds: float) -> bool:
        """Return whether a recent reading shows a busy GPU. A hung GPU gives no readings."""
        is_fresh = time.monotonic() - self._read_at <= since_seconds
        return is_fresh and any(each.percent >= BUSY_GPU_PERCENT for each in self.readings)

    def after_a_failure(self, output: str) -> None:
        """Set `fault` if the GPUs, the kernel's log or a failed job's output show a GPU fault."""
        if self._is_on and not self.fault:
            looking = in_background(lambda: self._read() or self._in_kernel_log())
            seen = looking.result() if wait([looking], _CALL_SECONDS).done else None
            self.fault = seen or _quoted(output)

    def _watch(self, interval_seconds: float) -> None:
        while True:
            # A job that loses its GPU may hang rather than fail. One bad reading may be a glitch.
            fault = self._read()
            self.fault = self.fault or (fault if self._suspected else None)
            self._suspected = fault is not None
            time.sleep(interval_seconds)

    def _read(self) -> str | None:
        """Take new GPU readings, and return the hardware fault that they show, or None."""
        code, said = _output_of(_QUERY)
        rows = [
            row for row in csv.reader(said.splitlines(), skipinitialspace=True) if len(row) == 5
        ]
        peaks = [each.peak_mib for each in self.readings] + [0.0] * len(rows)
        self.readings = (
            tuple(
                GpuReading(
                    name, _number(percent), _number(used), max(peak, _number(used)), _number(total)
                )
                for (name, percent, used, total, _), peak in zip(rows, peaks, strict=False)
            )
            or self.readings
        )
        if rows:
            self._read_at, errors = time.monotonic(), sum(int(_number(row[4])) for row in rows)
            self._ecc_errors = errors if self._ecc_errors is None else self._ecc_errors
            if errors > self._ecc_errors:
                return "nvidia-smi counts an uncorrected ECC error"
        return _quoted(said) or ("a GPU has fallen off the bus" if code == _OFF_THE_BUS else None)

    def _in_kernel_log(self) -> str | None:
        return next((line for line in _kernel_faults() if line not in self._kernel_faults), None)


def _kernel_faults() -> list[str]:
    """Return the kernel log's GPU faults, or an empty list unless we launched this machine."""
    log = _output_of(("dmesg",))[1] if OWN_MACHINE in os.environ else ""
    return [line.strip() for line in log.splitlines() if "NVRM" in line and _HARDWARE.match(line)]


def _quoted(text: str) -> str | None:
    found = (_HARDWARE.match(line[:2000]) for line in text.splitlines())
    return next((each[0].strip()[:300].rstrip(".") for each in found if each), None)


def _output_of(argv: Sequence[str]) -> tuple[int, str]:
    try:
        done = subprocess.run(
            argv,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_CALL_SECONDS,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired):
        return -1, ""
    return done.returncode, f"{done.stdout}\n{done.stderr}"


def _number(text: str) -> float:
    """Parse a reading. One that the GPU cannot give, such as `[N/A]`, counts as 0."""
    return float(text) if re.fullmatch(r"\d+(\.\d+)?", text.strip()) else 0.0
