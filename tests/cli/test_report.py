import json

import pytest

from airflow_skynomad import Local
from tests.operators.tries import TaskTry, quick_task


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The cloud's folder after two runs, and what the later returned."""
    folder = tmp_path_factory.mktemp("report")
    cloud = Local(str(folder / "cloud"), speedup=600)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AIRFLOW__SKYNOMAD__DEPLOYMENT", "test")
        for run_id in ("earlier", "later"):
            task = quick_task(folder, "true hush-hush", env={"A": "hush-hush"}, placements=[cloud])
            result = TaskTry(task, run_id=run_id).defer().finish()
    return folder / "cloud", result


def test_report_is_of_the_latest_job_and_agrees_with_the_task(skynomad, finished, tmp_path):
    cloud, result = finished

    done = skynomad("report", "--local", cloud, "--json", "--out", tmp_path / "run.html")

    view, html = json.loads(done.stdout), (tmp_path / "run.html").read_text()
    assert (done.returncode, view["run_id"]) == (0, "later")
    assert view["summary"]["on_demand_usd"] == pytest.approx(result["on_demand_cost_usd"], abs=1e-4)
    assert f"${result['cost_usd']:.2f}" in html
    assert "hush-hush" not in html + done.stdout


def test_each_job_is_found_by_its_key(skynomad, finished):
    cloud, _ = finished
    keys = [path.parent.name for path in cloud.glob("buckets/*/jobs/*/journal.json")]

    reports = [skynomad("report", key, "--local", cloud, "--json").stdout for key in keys]

    assert sorted(json.loads(each)["run_id"] for each in reports) == ["earlier", "later"]


@pytest.mark.parametrize(
    ("arguments", "complaint"), [(["nope"], "no job 'nope'"), (["--out", "."], "Cannot write")]
)
def test_bad_input_exits_2(skynomad, finished, arguments, complaint):
    done = skynomad("report", "--local", finished[0], *arguments)

    assert done.returncode == 2
    assert complaint in done.stderr
