import csv
import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from airflow_skynomad.cli import main
from airflow_skynomad.cli.output import progress

BENCHMARK = Path(__file__).parents[3] / "shared" / "benchmark"
PRICES = "--spot-price 1,us-west-2=2 --on-demand-price 6"
JOB = "--work 2h --deadline 3h --cold-start 30m --checkpoint-gb 25 --num-nodes 4"
OWN_POLICY = """
from airflow_skynomad.policy.model import Choice, Decision

class Dearest:
    def probes(self, situation):
        return []

    def decide(self, situation):
        offer = max(situation.offers, key=lambda offer: offer.usd_per_hour)
        return Decision([] if situation.running else [Choice(offer, "dearest")])
"""
WITNESS = """
import json
from airflow_skynomad.policy.baselines.single_mode import OnDemand

class Witness(OnDemand):
    def decide(self, situation):
        if situation.now_hours == 0 and not situation.running:
            seen = {
                zone.name: [[span.seen, span.first_hours, span.last_hours] for span in spans]
                for zone, spans in situation.history.items()
            }
            with open("seen.jsonl", "a") as file:
                print(json.dumps(seen), file=file)
        return super().decide(situation)
"""


@pytest.fixture
def trace(tmp_path):
    """Four machines are to be had in the east for two hours, and then in the west."""
    (folder := tmp_path / "trace").mkdir()
    for zone, data in {"us-east-1a": [8, 4, 3, 0], "us-west-2b": [0, 1, 16, 16, 16]}.items():
        content = {"metadata": {"gap_seconds": 3600}, "data": data}
        (folder / f"{zone}_v100_1.json").write_text(json.dumps(content))
    return folder


@pytest.fixture
def suite(trace):
    (trace / "prices.csv").write_text(
        "cloud,region,zone,from_second,spot_usd_per_hour,on_demand_usd_per_hour\n"
        "aws,us-east-1,us-east-1a,0,1,6\naws,us-west-2,us-west-2b,0,2,6\n"
    )
    scenario = {"id": "hourly", "trace": "trace", "work_seconds": 3600, "deadline_seconds": 3600}
    scenario |= {"cold_start_seconds": 0, "start_seconds": [0, 10800]}
    (path := trace.parent / "suite.json").write_text(json.dumps({"scenarios": [scenario]}))
    return path


@pytest.fixture
def simulate(capsys, monkeypatch):
    """The exit code, the lines with single spaces, and stderr."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(flags, *more):
        code = main(["simulate", *flags.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return code, [" ".join(line.split()) for line in out.splitlines()], err

    return run


def test_a_gang_on_a_public_trace_as_json(simulate, trace):
    code, [line], err = simulate(f"{JOB} {PRICES} --policy optimal --json --trace", trace)
    assert (code, err) == (0, "")
    assert json.loads(line) == {
        "scenario": "job",
        "start_seconds": 0,
        "policy": "optimal",
        "cost_usd": 16.5,
        "compute_usd": 4 * (1.5 * 1 + 0.5 * 2),
        "cold_start_usd": 4 * (0.5 * 1 + 0.5 * 2),
        "probe_usd": 0,
        "egress_usd": 0.5,
        "on_demand_cost_usd": 4 * 2.5 * 6,
        "deadline_met": True,
        "finished": True,
        "elapsed_seconds": 10800,
        "preemptions": 1,
        "migrations": 1,
        "runs": [
            {"zone": "us-east-1a", "mode": "spot", "from": 0, "to": 7200},
            {"zone": "us-west-2b", "mode": "spot", "from": 7200, "to": 10800},
        ],
        "probes": [],
    }


def test_one_job_shows_its_stints_and_compares_policies(simulate, trace):
    _, lines, _ = simulate(f"{JOB} {PRICES} --policy optimal --policy on-demand --trace", trace)
    assert "us-west-2b spot 2h 3h 1h" in lines
    assert "optimal 16.50 10.00 6.00 0.00 0.50 1 1 3h met" in lines
    assert "on-demand 60.00 48.00 12.00 0.00 0.00 0 0 2h 30m met" in lines


def test_a_suite_shows_the_mean_and_standard_error(simulate, suite):
    code, lines, _ = simulate("--policy optimal --suite", suite)
    assert (code, lines[1]) == (0, "hourly 2 6.00 1.50 +/- 0.50")


def test_a_name_that_the_terminal_cannot_show_is_escaped(skynomad, suite):
    suite.write_text(suite.read_text().replace("hourly", "caf\\u00e9").replace(", 10800", ""))
    done = skynomad("simulate", "--suite", suite, env={"PYTHONIOENCODING": "ascii"})
    assert done.stdout.splitlines()[1].startswith(r"caf\xe9 ")


def test_the_task_logs_warnings_stay_out_of_a_simulation(skynomad):
    done = skynomad("simulate", "--work", "2h", "--deadline", "1h")
    assert [line[:25] for line in done.stderr.splitlines()] == ["skynomad: forecast missed"]


def test_up_lists_the_run_of_each_zone(simulate, trace):
    _, [line], _ = simulate(f"{JOB} {PRICES} --policy up --json --trace", trace)
    job = json.loads(line)
    for zone in ("us-east-1a", "us-west-2b"):
        assert {run["zone"] for run in job["by_zone"][zone]["runs"]} == {zone}
    assert 2 * job["cost_usd"] == pytest.approx(sum(z["cost_usd"] for z in job["by_zone"].values()))


def test_each_job_of_a_suite_gets_the_free_samples_of_the_hours_before_it(
    simulate, suite, monkeypatch
):
    # A gang of two fits at hours 1, 5 and 7. The even hours are never sampled.
    counts = {"metadata": {"gap_seconds": 3600}, "data": [0, 2, 0, 1, 0, 2, 0, 2, 0, 0]}
    (suite.parent / "trace/us-east-1a_v100_1.json").write_text(json.dumps(counts))
    [scenario] = json.loads(suite.read_text())["scenarios"]
    scenario |= {"zones": ["us-east-1a"], "num_nodes": 2, "start_seconds": [3600, 10800, 32400]}
    suite.write_text(json.dumps({"scenarios": [scenario]}))
    (suite.parent / "witness.py").write_text(WITNESS)
    monkeypatch.chdir(suite.parent)
    monkeypatch.setattr("os.cpu_count", lambda: 1)  # So that the jobs write in order.

    code, lines, err = simulate("--history 7h --policy witness:Witness --json --suite", suite)
    assert (code, err) == (0, "")
    assert [json.loads(line) for line in Path("seen.jsonl").read_text().splitlines()] == [
        {"us-east-1a": []},
        {"us-east-1a": [["available", -2, -2]]},
        {"us-east-1a": [["unavailable", -6, -6], ["available", -4, -2]]},
    ]
    jobs = [json.loads(line) for line in lines]
    assert [(job["probes"], job["probe_usd"], job["cost_usd"]) for job in jobs] == [([], 0, 12)] * 3


@pytest.mark.parametrize("flags", ["--history 72h", "--history 1h --start 9h"])
def test_a_history_without_a_sample_is_said(simulate, flags):
    code, _, err = simulate(f"--work 1h --deadline 2h {flags}")
    assert code == 0
    assert "--history gives no sample" in err


def test_the_seed_alone_decides_the_synthetic_market(simulate):
    first, again, other = (simulate(f"--work 6h --deadline 9h --seed {n}") for n in (1, 1, 2))
    assert first == again != other
    assert first[1][0] == "forecast:"


def test_a_missed_deadline_is_said_and_fails(simulate):
    code, _, err = simulate("--work 2h --deadline 2h")
    assert code == 1
    assert "forecast missed the deadline in 1 of 1 jobs. In 1, the work and one cold" in err


@pytest.mark.parametrize(("flag", "code"), [("--work-error 50%", 0), ("", 1)])
def test_a_job_that_outlasts_its_work_is_on_time_by_its_allowance(simulate, trace, flag, code):
    job = "--work 2h --actual-work 3h --deadline 4h --num-nodes 32 --policy sagemaker-spot"
    got, [line], _ = simulate(f"{job} {PRICES} {flag} --json --trace", trace)
    worked = sum(run["to"] - run["from"] - 360 for run in json.loads(line)["runs"])
    assert (got, worked) == (code, pytest.approx(3 * 3600, abs=60))


def test_a_slow_refusal_delays_the_next_zone(simulate, trace):
    job = "--work 1h --deadline 2h --spot-price 2,us-west-2=1 --on-demand-price 6 --policy up-s"
    starts = []
    for refusal in ("1s", "25s"):
        _, [line], _ = simulate(f"{job} --refusal-time {refusal} --json --trace", trace)
        starts.append(json.loads(line)["runs"][0]["from"])
    assert starts == [1, 25]


@pytest.mark.parametrize(("percent", "zone"), [("0", "us-west-2b"), ("100%", "us-east-1a")])
def test_only_a_zone_without_spot_sells_out_of_on_demand(simulate, trace, percent, zone):
    job = "--work 30m --deadline 2h --spot-price 1 --on-demand-price 6,us-west-2=5 --json"
    _, [line], _ = simulate(f"{job} --policy on-demand --sold-out {percent} --trace", trace)
    assert [(run["zone"], run["mode"]) for run in json.loads(line)["runs"]] == [(zone, "on_demand")]


def test_a_late_job_that_outlasts_the_trace_is_said_to(simulate, trace):
    flags = f"{JOB} {PRICES} --zones us-east-1a --policy spot-only --trace"
    assert "the trace ended and started over" in simulate(flags, trace)[2]


def test_rounding_by_the_optimum_is_said(simulate, monkeypatch):
    monkeypatch.setattr("airflow_skynomad.simulation.optimal.MAX_STATES", 100_000)
    code, _, err = simulate("--work 2h7s --deadline 3h --policy optimal")
    assert code == 0
    assert "optimal had to round 1 of 1 jobs" in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--work 2h", "Say what to simulate"),
        (f"{JOB} {PRICES} --start 61m", "passes its end by 1m: zone 'us-east-1a' lasts 4h"),
        (f"{JOB} {PRICES} --policy optimum", "Did you mean 'optimal'"),
        (f"{JOB} {PRICES} --work 2", "--work='2' is not a duration"),
        (f"{JOB} {PRICES} --history 72", "--history='72' is not a duration. Give a number with"),
        (f"{JOB} {PRICES} --history=-2h", "--history='-2h' must be more than zero"),
        (f"{JOB} {PRICES} --save-time 0", "--save-time='0s' must be more than zero"),
        (f"{JOB} {PRICES} --save-time 3h", "--save-time 3h must be less than the deadline of 3h"),
        (f"{JOB} {PRICES} --save-every 30m", "--save-every needs --save-time"),
        (f"{JOB} {PRICES} --save-time 2m --save-every 30ms", "--save-every 30ms must be 1s or"),
        (f"{JOB} {PRICES} --no-saves-on-stop", "needs the time that a save takes"),
        (f"{JOB} {PRICES} --checkpoint-interval soon", "--checkpoint-interval='soon' is not a"),
        (f"{JOB} {PRICES} --sold-out 101", "--sold-out 101 must be a percentage from 0 to 100"),
        (f"{JOB} {PRICES} --sold-out half", "--sold-out half must be a percentage"),
        (f"{JOB} {PRICES} --refusal-time 3h", "A refusal of 3h must be shorter than the deadline"),
        (f"{JOB} {PRICES} --poll-interval 5ms", "A poll of 0.005 s is too short"),
        (f"{JOB} {PRICES} --work-error=-1", "--work-error"),
        (f"{JOB} {PRICES} --num-nodes 0", "--num-nodes 0 must be"),
        (f"{JOB} {PRICES} --checkpoint-gb nan", "--checkpoint-gb nan must be"),
        (f"{JOB} {PRICES} --spot-price 3", "two prices for everywhere"),
        (f"{JOB} --spot-price 0,9", "'0,9' is not a price"),
        (JOB, "Give prices as in --spot-price"),
        ("--suite suite.json", "--trace is for one job"),
    ],
)
def test_bad_input_exits_2_with_the_cause(simulate, trace, flags, cause):
    code, lines, err = simulate(f"{flags} --trace", trace)
    assert (code, lines) == (2, [])
    assert cause in err


@pytest.mark.parametrize(("flag", "saves"), [("--saves-on-stop", 1), ("--no-saves-on-stop", 0)])
def test_a_job_that_never_saves_by_itself_may_still_save_on_sigterm(simulate, trace, flag, saves):
    job = "--work 2h --deadline 3h --save-time 1m --save-every never --poll-interval 1m --json"
    _, [line], _ = simulate(f"{job} {PRICES} {flag} --zones us-east-1a --trace", trace)
    first, second = json.loads(line)["runs"]
    assert (first["mode"], second["mode"], len(first["saves"])) == ("spot", "on_demand", saves)
    assert (second["to"] - second["from"] < 2 * 3600) == bool(saves)


def test_a_policy_in_the_current_folder_runs_in_the_workers_and_airflow_is_not_loaded(suite):
    (suite.parent / "mine.py").write_text(OWN_POLICY)
    # -P leaves the current folder off the path, as the installed script does.
    python = [sys.executable, "-P", "-X", "importtime", "-m", "airflow_skynomad.cli"]
    done = subprocess.run(
        [*python, "simulate", "--suite", suite.name, "--policy", "mine:Dearest", "--json"],
        cwd=suite.parent,
        capture_output=True,
        text=True,
        check=True,
    )
    costs = [json.loads(line)["cost_usd"] for line in done.stdout.splitlines()]
    assert costs == pytest.approx([6, 6])
    imported = {line.split()[-1].split(".")[0] for line in done.stderr.splitlines()}
    assert imported & {"airflow", "airflow_skynomad"} == {"airflow_skynomad"}


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_drawn_only_on_a_terminal(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert list(progress("ab", 2)) == ["a", "b"]
    out, err = capsys.readouterr()
    assert (out, bool(err), "1/2" in err) == ("", is_terminal, is_terminal)


@pytest.mark.skipif(not BENCHMARK.is_dir(), reason="the benchmark is not in ../shared")
def test_the_benchmarks_audit_agrees_with_our_costs_and_our_optimum(simulate, tmp_path):
    chosen = {
        each["id"]: each
        | {"trace": str(BENCHMARK / each["trace"]), "start_seconds": each["start_seconds"][:3]}
        for each in json.loads((BENCHMARK / "scenarios.json").read_text())["scenarios"]
        if each["id"] in ("h100-6zones-4tb", "h100-13zones-nightly", "v100-3zones-tight")
    }
    (path := tmp_path / "suite.json").write_text(json.dumps({"scenarios": [*chosen.values()]}))
    code, lines, _ = simulate(
        "--policy optimal --policy forecast --policy paper --json --suite", path
    )
    assert (code, len(lines)) == (0, 27)

    audit = runpy.run_path(str(BENCHMARK / "audit.py"))
    zones = {name: audit["load_zones"](Path(each["trace"])) for name, each in chosen.items()}
    rows = csv.reader((BENCHMARK / "reference.csv").read_text().splitlines())
    least = {(name, int(at)): float(usd) for name, at, policy, usd in rows if policy == "optimal"}
    for job in map(json.loads, lines):
        name = job["scenario"]
        usd = audit["price"](job, chosen[name], zones[name])
        assert job["cost_usd"] == pytest.approx(usd, rel=1e-3)
        if job["policy"] == "optimal":
            assert usd == pytest.approx(least[name, job["start_seconds"]], rel=1e-3)
