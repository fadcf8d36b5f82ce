"""`make benchmark-inputs` times the transfer of many small files against an earlier commit."""

from __future__ import annotations

import argparse
import itertools
import json
import shutil
import subprocess
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks.inputs.case import ROUTES, Case, Measured
from benchmarks.inputs.server import client_variables, serving

BASELINE = "4d75591"
"""The commit to compare with: the last release that copied every input, on 8 threads."""
ROOT = Path(__file__).parents[2]
_HEADER = (
    "| Bucket | Route | Seconds | Before | Speed-up | Estimate | Peak MB, driver + agent "
    f"| Processor seconds, driver + agent | Longest lag, ms |\n{'|---' * 9}|"
)


def main() -> int:
    args = _arguments()
    misses: list[str] = []
    print(
        f"{args.files:,} files of {args.kb:g} kB, with {args.latency_ms:g} ms added to each "
        f"request, over a link of {args.gb_per_second:g} GB/s.\n"
        f"'Before' is commit {BASELINE}, run on "
        f"{min(args.sample, args.files):,} files and scaled up. Each time is less that of a job "
        f"with one file.\n\n{_HEADER}",
        flush=True,
    )
    with tempfile.TemporaryDirectory(prefix="skynomad-baseline-") as folder:
        _check_out(Path(folder))
        for cloud, route in itertools.product(args.cloud, args.route):
            case = Case(
                cloud,
                route,
                args.files,
                round(args.kb * 1000),
                args.latency_ms / 1000,
                args.gb_per_second,
                has_key=not (args.no_key and route != "other-cloud"),
            )
            misses += _compare(case, Path(folder), args)
    print("", *(misses or ["Every target is met."]), sep="\n")
    return 1 if misses else 0


def _compare(case: Case, baseline: Path, args: argparse.Namespace) -> list[str]:
    """Measure a case now and at the baseline, print its row, and return the targets it misses."""
    sample = replace(case, files=min(args.sample, case.files))
    now = _run(case, ROOT)
    seconds = max(now.seconds - _run(replace(case, files=1), ROOT).seconds, case.latency_seconds)
    before = _run(sample, baseline).seconds - _run(replace(case, files=1), baseline).seconds
    before *= case.files / sample.files
    speedup, megabytes = before / seconds, (now.driver_bytes + now.agent_bytes) / 1e6
    print(
        f"| {case.cloud} | {ROUTES[case.route]} | {seconds:.1f} | {before:.0f} | {speedup:.1f} "
        f"| {now.estimate_seconds:.1f} "
        f"| {now.driver_bytes / 1e6:.0f} + {now.agent_bytes / 1e6:.0f} "
        f"| {now.driver_cpu_seconds:.0f} + {now.agent_cpu_seconds:.0f} "
        f"| {now.lag_seconds * 1000:.0f} |",
        flush=True,
    )
    lower = {"outputs": args.outputs_speedup, "other-cloud": args.other_cloud_speedup}
    least = lower.get(case.route, args.speedup)
    targets = {
        f"it is {speedup:.1f} times as fast, and not {least:g}": speedup >= least,
        f"it took {megabytes:.0f} MB, and the limit is {args.mb:g}": megabytes < args.mb,
        "the estimate is not within a factor of 2": 0.5 <= now.estimate_seconds / seconds <= 2,
    }
    where = f"{case.cloud}, {ROUTES[case.route]}"
    return [f"Missed on {where}: {miss}." for miss, is_met in targets.items() if not is_met]


def _run(case: Case, tree: Path) -> Measured:
    """Run one job with the package that is in `tree`."""
    with serving(case) as url:
        variables = client_variables(url) | {"PYTHONPATH": str(tree)}
        command = [sys.executable, "-m", "benchmarks.inputs.job", json.dumps(asdict(case))]
        ran = subprocess.run(command, cwd=tree, env=variables, capture_output=True, check=False)
    if ran.returncode:
        sys.exit(f"{case} failed in {tree}:\n{(ran.stdout + ran.stderr).decode()}")
    return Measured(**json.loads(ran.stdout.splitlines()[-1]))


def _check_out(folder: Path) -> None:
    """Put the baseline's package in a folder, beside today's benchmark."""
    command = ["git", "archive", BASELINE, "airflow_skynomad"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(f"This needs a clone whose history has {BASELINE}: {archive.stderr.decode()}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    shutil.copytree(ROOT / "benchmarks", folder / "benchmarks")


def _positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
    return float(text)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "make benchmark-inputs ARGS=...", formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, inputs = parser.add_argument, [route for route in ROUTES if route != "outputs"]
    add("--files", type=int, default=20_000, help="how many files")
    add("--kb", type=_positive, default=100, help="the size of each")
    add("--latency-ms", type=_positive, default=100, help="what is added to each request")
    add("--gb-per-second", type=_positive, default=0.2, help="the bandwidth in each direction")
    add("--cloud", nargs="+", choices=["aws", "gcp"], default=["aws", "gcp"], help="of the bucket")
    add("--route", nargs="+", choices=list(ROUTES), default=inputs, help="to the machine, or back")
    add("--no-key", action="store_true", help="give Google's connection no private key")
    add("--sample", type=int, default=500, help="how many files the earlier commit moves")
    add("--speedup", type=_positive, default=10, help="the least for inputs")
    add("--other-cloud-speedup", type=_positive, default=8, help="the least from another cloud")
    add("--outputs-speedup", type=_positive, default=5, help="the least for outputs")
    add("--mb", type=_positive, default=500, help="the most for the driver and the agent together")
    args = parser.parse_args()
    if min(args.files, args.sample) < 2:
        parser.error("--files and --sample must be 2 or more")
    return args


if __name__ == "__main__":
    sys.exit(main())
