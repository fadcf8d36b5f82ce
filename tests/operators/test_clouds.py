"""The operator on the public clouds' emulators, through their real SDKs and boot scripts."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from airflow_skynomad import Gcp
from airflow_skynomad.clouds import calls
from airflow_skynomad.connections import connect_cloud
from tests.fakes.gcp import engine
from tests.operators.tries import TaskTry, quick_task

SECRET = "planted-4d5e6f"
# Adds up the input's numbers, one a step. The first machine stops half way, until it is preempted.
SUM = """
import os, pathlib, time
state = pathlib.Path(os.environ["SKYNOMAD_CHECKPOINT_DIR"], "state")
numbers = pathlib.Path(os.environ["SKYNOMAD_INPUT_DIR"], "data", "numbers").read_text().split()
step, total = map(int, state.read_text().split()) if state.exists() else (0, 0)
print("from step", step, "with", os.environ["TOKEN"])
for step in range(step, len(numbers)):
    total += int(numbers[step])
    state.write_text(f"{step + 1} {total}")
    if step + 1 == 50:
        pathlib.Path(os.environ["SKYNOMAD_COMMIT_FILE"]).touch()
        print("half way")
        time.sleep(300)
result = f"{total} {os.environ['TOKEN'][::-1]}"
pathlib.Path(os.environ["SKYNOMAD_OUTPUT_DIR"], "sum").write_text(result)
"""


def wait_for_line(caplog, text, job):
    give_up_at = time.monotonic() + 120
    while text not in caplog.text:
        assert not job.done() or job.result() is None
        assert time.monotonic() < give_up_at, caplog.text
        time.sleep(0.1)


@pytest.mark.parametrize(
    ("source", "target"), [("aws", "aws"), ("gcp", "gcp"), ("aws", "gcp"), ("gcp", "aws")]
)
def test_a_job_ends_right_through_a_preemption_and_a_move(
    request, folder, caplog, monkeypatch, source, target
):
    caplog.set_level(logging.INFO, "airflow_skynomad")
    monkeypatch.setenv("AIRFLOW_VAR_THE_TOKEN", SECRET)
    first, second = request.getfixturevalue(source), request.getfixturevalue(target)
    home, away = first.placement().regions[0], second.placement().regions[1]
    places = [
        first.placement([home], spot_price=1.0, on_demand_price=10.0),
        second.placement([away], spot_price=2.0, on_demand_price=10.0),
    ]
    cloud, bucket = connect_cloud(places[0]), first.user_bucket("users-own")
    cloud.open(bucket).put("in/numbers", " ".join(map(str, range(1, 101))).encode())
    (folder / "job").mkdir()
    (folder / "job" / "sum.py").write_text(SUM)
    task = quick_task(
        folder,
        "python3 sum.py",
        workdir="job",
        placements=places,
        work="2h",
        deadline="2h35m",
        inputs={"data": f"{bucket}/in"},
        secrets={"TOKEN": "the_token"},
        output_url=f"{bucket}/out",
    )

    with ThreadPoolExecutor() as pool:
        job = pool.submit(TaskTry(task).defer().finish)
        try:
            wait_for_line(caplog, "| half way", job)
        finally:
            first.set_capacity(home, False)
            first.preempt(notice_seconds=10)
        summary = job.result()

    assert cloud.open(bucket).get("out/sum").decode() == f"5050 {SECRET[::-1]}"
    assert "| from step 50 with ***" in caplog.text
    assert f"Copied the checkpoint {home} -> {away}" in caplog.text
    assert (summary["preemptions"], summary["migrations"]) == (1, 1)
    assert not first.alive
    assert not second.alive
    for text in [caplog.text, *first.scripts, *second.scripts]:
        assert SECRET not in text
        assert "Signature=" not in text
    for place in places:
        each = connect_cloud(place)
        left = [entry.key for entry in each.store(each.regions[0]).list("jobs/")]
        assert [key for key in left if not key.endswith("/journal.json")] == []


def test_a_retry_keeps_the_machine_types_and_a_new_run_looks_again(gcp, folder, monkeypatch):
    def types(**attempt):
        places = [Gcp(gpus="L4", regions=["us-east1"])]
        task = quick_task(folder, "true", placements=places, work="1h", deadline="2h")
        trigger = TaskTry(task, max_tries=1, **attempt).defer().trigger()
        return [each["machine_type"] for each in trigger.placements]

    assert types() == ["g2-standard-4"]
    monkeypatch.setitem(engine.MACHINES, "g2-standard-8", (8, 32, "nvidia-l4", 0))
    calls.reset()
    assert types(try_number=2) == ["g2-standard-4"]
    assert types(run_id="next") == ["g2-standard-4", "g2-standard-8"]
