import csv
import json
import sys

import pytest

from airflow_skynomad.cli import main

JOB = ["--work", "2h", "--jobs", "2", "--workers", "1"]


def write_trace(folder):
    """Twelve hours. The $1 zone has capacity for the first six, and the $2 zone always."""
    folder.mkdir(parents=True)
    for zone, data in {"us-east-1a": [1] * 36 + [0] * 36, "eu-west-1a": [1] * 72}.items():
        text = json.dumps({"metadata": {"gap_seconds": 600}, "data": data})
        (folder / f"{zone}.json").write_text(text)
    (folder / "prices.csv").write_text(
        "cloud,region,zone,from_second,spot_usd_per_hour,on_demand_usd_per_hour\n"
        "aws,us-east-1,us-east-1a,0,1,6\naws,eu-west-1,eu-west-1a,0,2,6\n"
    )
    return str(folder)


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    trace = write_trace(tmp_path / "tiny")
    return lambda *flags: main(
        ["sweep", "--trace", trace, "--out", str(tmp_path / "out"), *JOB, *flags]
    )


def read_rows(tmp_path):
    with (tmp_path / "out" / "sweep.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_policy_may_be_in_the_current_folder(sweep, tmp_path, monkeypatch):
    (tmp_path / "swept.py").write_text(
        "from airflow_skynomad.policy.baselines.single_mode import OnDemand"
    )
    monkeypatch.chdir(tmp_path)
    # As under the installed script, where the path does not follow the current folder.
    monkeypatch.setattr(sys, "path", [folder for folder in sys.path if folder])
    assert sweep("--experiment", "accelerators", "--policy", "swept:OnDemand") == 0
    assert float(read_rows(tmp_path)[1]["mean_cost_usd"]) == pytest.approx(13 / 6 * 6)


def test_scores_are_those_worked_out_by_hand(sweep, capsys):
    assert sweep("--experiment", "accelerators", "--policy", "on-demand", "--json") == 0
    out, err = capsys.readouterr()
    optimal, on_demand = map(json.loads, out.splitlines())
    # Each job is billed 13/6 hours: at $1 from the first start, and at $2 from the last.
    assert optimal["mean_cost_usd"] == pytest.approx(13 / 6 * 1.5)
    assert optimal["standard_error_usd"] == pytest.approx(13 / 6 * 0.5)
    assert (optimal["selection_accuracy"], optimal["overlap_with_optimal"]) == (1, 1)
    assert on_demand["ratio_to_optimal"] == pytest.approx(6 / 1.5)
    assert (on_demand["deadlines_met"], on_demand["selection_accuracy"]) == (2, 0)
    assert "the cold start 10m, so optimal is exact" in err


def test_up_is_averaged_over_zones_and_judged_against_all_of_them(sweep, tmp_path):
    assert sweep("--experiment", "accelerators", "--policy", "up", "--jobs", "1") == 0
    _, up = read_rows(tmp_path)
    assert float(up["mean_cost_usd"]) == pytest.approx(13 / 6 * 1.5)
    assert (up["selection_accuracy"], up["overlap_with_optimal"]) == ("0.5", "0.5")
    assert up["standard_error_usd"] == ""


def test_every_experiment_has_rows_and_a_figure(sweep, tmp_path):
    assert sweep("--deadline-ratios", "1", "2", "--checkpoint-sizes", "0", "4000") == 0
    rows = read_rows(tmp_path)
    assert [(r["experiment"], r["value"]) for r in rows if r["policy"] == "forecast"] == [
        ("accelerators", "tiny"),
        *[("deadline", ratio) for ratio in ("1", "2")],
        *[("regions", count) for count in ("1", "2")],
        *[("checkpoint", gb) for gb in ("0", "4000")],
        *[("geography", place) for place in ("North America", "Europe", "Global")],
    ]
    assert len(rows) == 10 * 8
    assert min(float(row["ratio_to_optimal"]) for row in rows) == 1
    for row in rows:
        assert (tmp_path / "out" / f"{row['experiment']}.png").read_bytes()[:4] == b"\x89PNG"


def test_a_name_like_a_formula_stays_text(sweep, tmp_path):
    other = write_trace(tmp_path / "=1+$_^$")
    assert sweep("--trace", other, "--experiment", "accelerators", "--policy", "optimal") == 0
    assert [row["trace"] for row in read_rows(tmp_path)] == ["tiny", "'=1+$_^$"]


def test_without_matplotlib_it_writes_the_csv_and_says_how_to_get_figures(
    sweep, tmp_path, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert sweep("--experiment", "regions", "--policy", "optimal") == 0
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["sweep.csv"]
    assert "airflow-skynomad[plots]" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--work", "7h"], "passes its end by 2h"),
        (["--policy", "forcast"], "Did you mean 'forecast'?"),
        (["--work", "7"], "is not a duration"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(sweep, tmp_path, capsys, flags, message):
    assert sweep(*flags) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("ratio", ["0.9", "nan", "inf"])
def test_a_deadline_ratio_is_a_number_from_one(sweep, capsys, ratio):
    with pytest.raises(SystemExit):
        sweep("--deadline-ratios", ratio)
    assert f"{ratio} must be 1 or more" in capsys.readouterr().err
