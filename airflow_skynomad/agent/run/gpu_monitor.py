"""How busy and how full the GPUs are, and whether one has failed."""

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
"""An exit code of `nvidia-smi`."""
_HARDWARE = re.compile(
    r".*(uncorrectable (ECC|NVLink) error|cudaErrorECCUncorrectable|CUDA_ERROR_ECC_UNCORRECTABLE"
    r"|fallen off the bus|GPU is lost|Unable to determine the device handle"
    # Those that NVIDIA lays to the hardware or its firmware. 13, 31, 43 and 45 are the program's.
    r"|Xid(?: \([^)]*\))?:? (48|62|64|74|79|94|95|119|120|140|143)\b).*"
)


class GpuMonitor:
    def __init__(self) -> None:
        self.readings: tuple[GpuReading, ...] = ()
        self.fault: str | None = None
        """What went wrong with the hardware, while the job ran."""
        self._read_at = -math.inf
        self._ecc_errors: int | None = None
        self._kernel_faults: set[str] = set()
        self._suspected = self._is_on = False

    def start(self, interval_seconds: float) -> None:
        """In a thread, since `nvidia-smi` can hang beyond killing."""
        self._is_on = shutil.which(_QUERY[0]) is not None
        if self._is_on:
            self._kernel_faults = set(_kernel_faults())
            in_background(lambda: self._watch(interval_seconds))

    def is_busy(self, since_seconds: float) -> bool:
        """False also where `nvidia-smi` has stopped answering, as it does once a GPU has hung."""
        is_fresh = time.monotonic() - self._read_at <= since_seconds
        return is_fresh and any(each.percent >= BUSY_GPU_PERCENT for each in self.readings)

    def after_a_failure(self, output: str) -> None:
        """Find out whether the hardware is to blame for it."""
        if self._is_on and not self.fault:
            looking = in_background(lambda: self._read() or self._in_kernel_log())
            seen = looking.result() if wait([looking], _CALL_SECONDS).done else None
            self.fault = seen or _quoted(output)

    def _watch(self, interval_seconds: float) -> None:
        while True:
            # A job whose GPU is gone may hang, not fail. One bad answer can be a passing one.
            fault = self._read()
            self.fault = self.fault or (fault if self._suspected else None)
            self._suspected = fault is not None
            time.sleep(interval_seconds)

    def _read(self) -> str | None:
        """Take new readings. Returns any fault that they show."""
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
    """Only of a machine that is ours alone."""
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
    """What a GPU cannot tell is `[N/A]` or `[Not Supported]`."""
    return float(text) if re.fullmatch(r"\d+(\.\d+)?", text.strip()) else 0.0
