"""What each release stored still opens, and what a later one stores is refused."""

import asyncio
import json
import os
from importlib import import_module
from pathlib import Path

import pytest
from airflow.sdk import DAG

from airflow_skynomad import SkyNomadOperator
from airflow_skynomad.agent.protocol import Action, Orders, Stage, Status
from airflow_skynomad.checkpoints.head import read_head
from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.restore import restore_snapshot
from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.placements import Local, placement_from_dict
from airflow_skynomad.scheduler.job import Result, Ticket
from airflow_skynomad.scheduler.report.summary import outcome
from airflow_skynomad.scheduler.state.journal import dump, parse
from airflow_skynomad.scheduler.state.launch import Phase
from chaos.judge import whole_log
from tests.fakes.simulated import INPUT_URL, JOB, Market, SimulatedCloud
from tests.fakes.virtual import virtually
from tests.operators.tries import TaskTry

TICKET = Ticket("dag-task-dcab005a66671fde", "id-0")
JOURNAL = f"jobs/{TICKET.job}/journal.json"
DATA = f"jobs/{TICKET.job}/0"
CAUGHT_AT = 14_140


@pytest.fixture(params=["first", "second"], ids=["0ca1dc9", "4d75591"])
def stored(request):
    folder = Path(__file__).parent / request.param
    return lambda name: json.loads((folder / f"{name}.json").read_text())


def filled(store, texts):
    for key, text in texts.items():
        store.put(key, text.encode())
    return store


def lost_from(old, new, path=""):
    """Where `new` lacks or changes something in `old`. It may have more fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [p for key in old for p in lost_from(old[key], new.get(key, ...), f"{path}/{key}")]
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return [p for pair in zip(old, new, strict=True) for p in lost_from(*pair, path)]
    return [] if old == new else [path]


async def cloud_in_mid_move(stored):
    """Both machines have gone while Airflow was upgraded."""
    cloud = SimulatedCloud([Market("west-a", 1.0), Market("east-a", 2.0)])
    cloud.secrets["the_token"] = "an example"
    cloud.data.put("rows", b"1 2 3")
    for region, store in cloud.stores.items():
        filled(store, stored("mid_move")[region.name])
    await asyncio.sleep(CAUGHT_AT)
    return cloud


def test_no_field_of_a_journal_is_lost(stored):
    for old in (json.loads(stored("mid_move")["west"][JOURNAL]), stored("done")):
        new = json.loads(dump(parse(json.dumps(old).encode(), "")))
        assert set(lost_from(old, new)) <= {"/format"}


def test_a_journal_in_mid_move_opens(stored):
    journal = parse(stored("mid_move")["west"][JOURNAL].encode(), "")
    assert (journal.job, JOB.key) == (JOB, TICKET.job)
    phases = [(launch.zone.name, launch.phase) for launch in journal.launches]
    assert phases == [("east-a", Phase.STOPPING), ("west-a", Phase.STARTING)]
    assert [saved.checkpoint.work_seconds for saved in journal.saved] == [10_320, 6720]
    assert (journal.deadline.at, journal.spec.max_cost_usd) == (15 * 3600, 500)


@virtually
async def test_a_job_in_mid_move_is_driven_to_its_end(stored):
    cloud = await cloud_in_mid_move(stored)
    ended = await cloud.drive(TICKET)
    assert (ended.result, ended.summary["deadline_met"]) == (Result.SUCCEEDED, True)
    assert [machine.restored_seconds for machine in cloud.workers] == [10_320]
    assert (cloud.output.get("work"), cloud.alive) == (b"36000", [])


@pytest.mark.parametrize("answer", ["22.04", "24.04", OSError("the region is down"), None])
@virtually
async def test_a_job_stays_on_the_image_release_that_it_was_on(stored, answer):
    async def former_image_release(zone, started_at):
        if isinstance(answer, Exception):
            raise answer
        return answer or await asyncio.Future()

    cloud = await cloud_in_mid_move(stored)
    cloud.former_image_release = former_image_release
    assert (await cloud.drive(TICKET)).result is Result.SUCCEEDED
    expected = "24.04" if answer == "24.04" else "22.04"
    assert [machine.request.job.image_release for machine in cloud.workers] == [expected]
    assert (await cloud.journal()).image_release == expected


@virtually
async def test_what_its_machine_printed_before_the_upgrade_is_kept_too(stored):
    cloud = await cloud_in_mid_move(stored)
    west, east = cloud.stores.values()
    journal = json.loads(west.get(JOURNAL))
    journal["launches"][0]["log_segments"] = {"0": 1}
    west.put(JOURNAL, json.dumps(journal).encode())
    logs = f"{DATA}/launches/4/log-0"
    filled(east, {f"{logs}/0.txt": "read by the old driver\n", f"{logs}/1.txt": "unread\n"})
    await cloud.drive(TICKET)
    lines = [line for line in whole_log(cloud, JOB.key).splitlines() if line.startswith("|")]
    assert lines == ["| read by the old driver", "| unread"]
    assert (await cloud.journal()).log.url == f"memory://west/logs/{JOB.key}/"


def test_a_finished_journal_and_its_event_give_the_same_summary(stored):
    task = SkyNomadOperator(
        task_id="t", dag=DAG("d"), command="true", work="1h", placements=[Local("/srv/cloud")]
    )
    summary = task.execute_complete(TaskTry(task).context, stored("event"))
    assert (summary["cost_usd"], summary["migrations"]) == (12.4778, 2)
    journal = parse(json.dumps(stored("done")).encode(), "")
    assert lost_from(summary, outcome(journal, 1).summary) == []


def test_the_checkpoints_of_a_head_restore(stored, tmp_path):
    store = filled(MemoryStore(), stored("snapshot"))
    head = read_head(store, "head.json")
    assert (head.sealed, [each.work_seconds for each in head.checkpoints]) == (True, [1200, 600])
    out = tmp_path / "out"
    restore_snapshot(store, head.checkpoints[0].manifests[0], out)
    assert [(out / p).read_text() for p in ("step", "latest/weights é")] == ["5", "0.25 0.75"]
    assert (os.readlink(out / "latest"), (out / "step-5/empty").is_dir()) == ("step-5", True)
    script = (out / "run.sh").stat()
    assert (script.st_mode & 0o777, script.st_mtime) == (0o755, 1_000_000)


def test_an_old_agent_and_a_new_driver_understand_each_other(stored):
    texts = stored("snapshot")
    orders, status = decode(Orders, texts["orders.json"]), decode(Status, texts["status.json"])
    assert (orders.action, orders.program.argv) == (Action.RUN, ("python", "train.py"))
    assert (status.stage, status.exit_code, status.last_lines) == (Stage.FAILED, 3, ("boom",))
    for record, text in [(orders, texts["orders.json"]), (status, texts["status.json"])]:
        assert lost_from(json.loads(text), json.loads(encode(record))) == []
        assert decode(type(record), json.dumps(json.loads(text) | {"added": 1})) == record


@pytest.mark.parametrize("kind", ["local", "aws", "gcp"])
def test_a_deferred_trigger_is_rebuilt(stored, kind):
    path, arguments = stored("triggers")[kind]
    module, _, name = path.rpartition(".")
    trigger = getattr(import_module(module), name)(**arguments)
    [placement] = trigger.placements
    assert Ticket(**trigger.ticket) == TICKET
    assert lost_from(placement, placement_from_dict(placement).to_dict()) == []
    with pytest.raises(SkyNomadError, match=r"a_later_field.*Upgrade"):
        placement_from_dict(placement | {"a_later_field": 1})


def as_newer(store, key):
    original = store.get(key)
    store.put(key, json.dumps(json.loads(original) | {"format": 99}).encode())
    return original


@virtually
async def test_a_newer_journal_is_refused_and_left_as_it_is(stored):
    cloud = await cloud_in_mid_move(stored)
    store = cloud.stores[cloud.regions[0]]
    as_newer(store, JOURNAL)
    before = store.read(JOURNAL)
    with pytest.raises(SkyNomadError, match=r"format 99.*Upgrade"):
        await cloud.drive(TICKET)
    assert (store.read(JOURNAL), cloud.by_token) == (before, {})


@pytest.mark.parametrize(
    "key", ["snapshots/4-10320.0/manifest", "launches/4/head.json", "launches/4/status-0.json"]
)
@virtually
async def test_a_newer_record_fails_the_try_and_a_release_that_reads_it_resumes(stored, key):
    cloud = await cloud_in_mid_move(stored)
    east = cloud.stores[cloud.regions[1]]
    original = as_newer(east, f"{DATA}/{key}")
    refused = await asyncio.wait_for(cloud.drive(TICKET), 1200)
    assert refused.result is Result.FAILED
    assert "has format 99" in refused.message
    assert "Upgrade airflow-skynomad" in refused.message
    assert (cloud.alive, len(cloud.workers) <= 1) == ([], True)

    east.put(f"{DATA}/{key}", original)
    resumed = await cloud.run(attempt=(2, 2), inputs={"data": INPUT_URL})
    assert (resumed.result, cloud.workers[-1].restored_seconds) == (Result.SUCCEEDED, 10_320)
