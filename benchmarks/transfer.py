"""Time snapshot and restore against the vendor SDKs' parallel transfers, on loopback emulators.

Each transfer runs in a new process, whose peak memory is its own. It exits 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import filecmp
import multiprocessing
import os
import re
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.transfer_clients import Boto3, Ours, TransferManager, Transfers

FILES = 32
FILE_MIB = 64
"""Each file fits in one request, because the emulators are slow to join or cut larger ones."""
LIMIT_RATIO = 1.2
LIMIT_MB = 300


class Cloud(NamedTuple):
    """A cloud names its emulator, and the vendor's transfer client to compare with."""

    module: str
    """The emulator's module. It is imported late, so that the measured processes do not load it."""
    emulator: str
    variables: Callable[[Any], dict[str, str]]
    """Returns the environment variables that point an SDK at the running emulator."""
    vendor: Callable[[str], Transfers]


CLOUDS = {
    "s3": Cloud("tests.fakes.aws", "FakeAws", lambda aws: aws.layer.machine_env, Boto3),
    "gcs": Cloud(
        "tests.fakes.gcp",
        "FakeGcp",
        lambda gcp: {"STORAGE_EMULATOR_HOST": gcp.storage.url},
        TransferManager,
    ),
}


class Sample(NamedTuple):
    """A sample is the time and the peak memory of one transfer."""

    seconds: float
    peak_mb: float


def measure(client: Callable[[str], Transfers], url: str, direction: str, folder: Path) -> Sample:
    transfer = getattr(client(url), direction)
    start = time.perf_counter()
    transfer(folder)
    seconds = time.perf_counter() - start
    # Not getrusage: its peak starts from that of the parent process.
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
    return Sample(seconds, int(peak) * 1024 / 1e6)


def round_trip(cloud: Cloud, client: Callable[[str], Transfers], source: Path) -> list[Sample]:
    """Measure an upload and then a download of `source`, through a new emulator."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        getattr(import_module(cloud.module), cloud.emulator)(Path(scratch)) as emulator,
    ):
        os.environ.update(cloud.variables(emulator))
        url, copy = emulator.new_store("benchmark").url, Path(scratch, "copy")
        samples = []
        for direction, folder in [("upload", source), ("download", copy)]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                samples.append(process.submit(measure, client, url, direction, folder).result())
        for file in source.iterdir():
            if not filecmp.cmp(file, copy / file.name, shallow=False):
                sys.exit(f"{client} did not bring {file.name} back as it was.")
    return samples


def compare(name: str, source: Path, rounds: int) -> bool:
    cloud = CLOUDS[name]
    trips: dict[Callable[[str], Transfers], list[list[Sample]]] = {Ours: [], cloud.vendor: []}
    for number in range(rounds):
        # Alternate the order, so that a drift in the machine's load affects both alike.
        for client in list(trips)[:: -1 if number % 2 else 1]:
            trips[client].append(round_trip(cloud, client, source))
    ours, theirs = (list(zip(*each, strict=True)) for each in trips.values())
    snapshot = report(f"{name} snapshot", ours[0], theirs[0])
    return report(f"{name} restore", ours[1], theirs[1]) and snapshot


def report(title: str, ours: Sequence[Sample], theirs: Sequence[Sample]) -> bool:
    def median(samples: Sequence[Sample]) -> float:
        return statistics.median(sample.seconds for sample in samples)

    def describe(samples: Sequence[Sample]) -> str:
        return f"{median(samples):.1f} s ({min(samples).seconds:.1f} to {max(samples).seconds:.1f})"

    ratio, peak_mb = median(ours) / median(theirs), max(sample.peak_mb for sample in ours)
    met = ratio <= LIMIT_RATIO and peak_mb < LIMIT_MB
    print(
        f"{title}: {describe(ours)} against the SDK's {describe(theirs)}, "
        f"{ratio:.2f} times, in {peak_mb:.0f} MB: {'ok' if met else 'MISSED'}",
        flush=True,
    )
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", choices=CLOUDS, help="default: both")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    # The developer's own profile or endpoint would take precedence over the emulator's.
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    os.environ.update(
        AWS_CONFIG_FILE=os.devnull, AWS_EC2_METADATA_DISABLED="true", NO_GCE_CHECK="true"
    )
    print(
        f"{FILES} files of {FILE_MIB} MiB, median of {options.rounds}. "
        f"Target: at most {LIMIT_RATIO} times the SDK's time, in under {LIMIT_MB} MB."
    )
    with tempfile.TemporaryDirectory() as source:
        for number in range(FILES):
            with open(f"{source}/shard-{number}.bin", "wb") as file:
                # Random, since a snapshot leaves out the pieces that it already has.
                file.writelines(os.urandom(2**20) for _ in range(FILE_MIB))
        names = [options.store] if options.store else CLOUDS
        met = [compare(name, Path(source), options.rounds) for name in names]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
