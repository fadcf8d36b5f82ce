import asyncio
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import pytest

from airflow_skynomad.admin.cleanup import Cleanup
from airflow_skynomad.agent.protocol import Action, Orders
from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.manifest import Manifest
from airflow_skynomad.checkpoints.records import encode
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Result, Try
from airflow_skynomad.scheduler.report import log_files
from airflow_skynomad.scheduler.state.inputs import Input
from airflow_skynomad.scheduler.state.journal import Results, dump, journal_key
from airflow_skynomad.scheduler.state.launch import Phase
from airflow_skynomad.scheduler.state.lease import Lease
from airflow_skynomad.scheduler.storage.buckets import real_world
from airflow_skynomad.scheduler.storage.journals import backup_key
from tests.fakes.leftovers import DAY, HOUR, Job

BLOB, JOURNAL = "0/snapshots/a/blob", "journal.json"


@pytest.fixture
def job(local):
    return Job(local)


def cleaning(job, hours_later=0.0, delete=True, deployment=None):
    cleanup = Cleanup(30 * DAY, delete, deployment, lambda: time.time() + hours_later * HOUR)
    return cleanup.run([job.cloud])


def clean(job, *arguments, **options):
    return [(each.fate, each.kind) for each in cleaning(job, *arguments, **options)]


def order(job, expires_in):
    orders = Orders(Action.RUN, job.now + expires_in, job.journal.spec.program)
    job.cloud.store(job.away).put(job.journal.mailbox(1).orders, encode(orders))


def retry(job, workdir=None):
    journal, world = job.journal, real_world([job.cloud], {}.get)
    arguments = {"deadline": lambda _: journal.deadline, "attempt": Try(2), "workdir": workdir}
    return asyncio.run(api.submit(world, journal.job, journal.spec, **arguments))


def before_first(monkeypatch, owner, name, action):
    original = getattr(owner, name)

    def call(*arguments):
        monkeypatch.setattr(owner, name, original)
        action()
        return original(*arguments)

    monkeypatch.setattr(owner, name, call)


def test_an_ended_jobs_machine_is_only_listed_until_told_to_delete(job, local):
    token = job.machine(is_open=False)
    job.end(Result.FAILED)
    job.write()
    assert clean(job, delete=False) == [("found", "machine")]
    assert local.alive == [token]
    assert clean(job) == [("deleted", "machine")]
    assert local.alive == []


@pytest.mark.parametrize("deployment", [None, "prod", "staging"])
def test_the_machine_of_a_deleted_journal_is_ended_on_the_word_of_its_backup(
    job, local, deployment
):
    token = job.machine()
    job.cloud.store(job.home).put(backup_key(job.key, 0), dump(job.journal))
    machines = [each for each in clean(job, deployment=deployment) if each[1] == "machine"]
    is_ours = deployment != "staging"
    assert (machines, local.alive) == (([("deleted", "machine")], []) if is_ours else ([], [token]))


def test_a_damaged_journal_is_read_from_its_backup(job, local):
    token, home = job.machine(), job.cloud.store(job.home)
    home.put(backup_key(job.key, 0), dump(job.journal))
    home.put(journal_key(job.key), dump(job.journal)[:100])
    assert (clean(job), local.alive) == ([], [token])


def test_a_machine_without_an_open_launch_goes_once_it_can_be_no_probe(job, local):
    healthy, _ = job.machine(), job.machine(is_open=False)
    job.write()
    assert clean(job, 0.2) == []
    job.journal.written_at += HOUR
    job.write()
    assert clean(job, 1) == [("deleted", "machine")]
    assert local.alive == [healthy]


def test_a_job_reopened_as_the_machines_are_listed_keeps_its_new_machine(job, local, monkeypatch):
    job.end(Result.FAILED)
    job.write()

    def reopen():
        job.journal.is_done, job.journal.verdict = False, None
        job.machine()
        job.write()

    before_first(monkeypatch, job.cloud, "tagged", reopen)
    assert clean(job) == []
    assert len(local.alive) == 1


def test_a_machine_works_on_without_a_driver_until_its_hard_limit(job, local):
    job.machine(expires_in=7 * HOUR)
    order(job, 7 * HOUR)
    job.write()
    assert clean(job, 7.2) == []
    assert clean(job, 7.3) == [("deleted", "machine")]
    assert (local.alive, job.read().launches[0].phase) == ([], Phase.ENDING)


def test_a_limit_extended_in_the_orders_alone_counts(job):
    job.machine(expires_in=7 * HOUR)
    order(job, 20 * HOUR)
    job.write()
    assert clean(job, 19) == []


def test_a_machine_whose_orders_cannot_be_found_is_reported_and_left(job, local):
    token = job.machine()
    job.write()
    assert clean(job, 8) == [("problem", "machine")]
    assert local.alive == [token]


def test_a_driver_that_comes_back_meanwhile_keeps_its_machine(job, local, monkeypatch):
    token = job.machine()
    order(job, 7 * HOUR)
    job.write()
    job.journal.epoch += 1
    before_first(monkeypatch, FolderStore, "swap", job.write)
    assert clean(job, 8) == [("left", "machine")]
    assert local.alive == [token]


@pytest.mark.parametrize("journal", ["absent", "damaged", "twice", "left by an earlier try"])
def test_nothing_is_touched_without_one_journal_that_speaks_for_it(job, local, journal):
    token = job.machine(is_open=False)
    job.copy(job.away)
    job.end(Result.SUCCEEDED, days_ago=40)
    if journal == "damaged":
        job.cloud.store(job.home).put(journal_key(job.key), b"{")
    elif journal == "twice":
        job.write(job.home)
        job.write(job.away)
    elif journal != "absent":
        job.journal.claim = "earlier"
        job.write()
    assert ("left", "machine") in clean(job)
    assert ("problem", "machine") in clean(job, 100 * 24)
    assert local.alive == [token]
    assert BLOB in job.keys(job.away)


def test_another_deployments_job_is_passed_over(job, local):
    job.machine(is_open=False)
    job.copy(job.away)
    job.end(Result.SUCCEEDED)
    job.write()
    assert clean(job, deployment="staging") == []
    assert clean(job, deployment="prod") == [("deleted", "machine"), ("deleted", "data")]


def test_a_running_job_loses_only_its_older_generations_and_keeps_its_lease(job):
    job.journal.generation = 1
    for generation in range(3):
        job.copy(job.away, f"{generation}/blob")
    job.write()
    assert clean(job, 1000 * 24) == [("deleted", "data")]
    assert (job.keys(job.away), job.read()) == ({"1/blob", "2/blob"}, job.journal)


def test_a_succeeded_job_loses_its_data_then_its_journal_and_never_its_outputs(job):
    store = job.cloud.store(job.home)
    store.put(f"outputs/{job.key}/0/model", b"weights")
    job.copy(job.home, is_kept=True)
    job.end(Result.SUCCEEDED)
    job.write()
    assert clean(job) == [("deleted", "data")]
    assert clean(job, 29 * 24) == []
    assert clean(job, 31 * 24) == [("deleted", "journal")]
    assert [entry.key for entry in store.list("")] == [f"outputs/{job.key}/0/model"]


def test_a_checkpoint_kept_after_a_success_stays_until_the_job_expires(job):
    job.copy(job.home, is_kept=True)
    job.end(Result.SUCCEEDED)
    job.journal.results = Results(job.home, 1, HOUR, job.now, has_failed_lines=True)
    job.write()
    assert (clean(job, 29 * 24), BLOB in job.keys(job.home)) == ([], True)
    assert clean(job, 31 * 24) == [("deleted", "data"), ("deleted", "journal")]


@pytest.mark.parametrize("generation", [0, 1])
def test_unread_output_moves_to_the_log_which_goes_only_with_the_journal(job, generation):
    home = job.cloud.store(job.home)
    job.output("last\n", "words\n")
    job.journal.generation = generation
    job.end(Result.CANCELLED)
    job.write()
    assert (clean(job, delete=False), list(home.list("logs/"))) == ([("found", "data")], [])
    assert (clean(job), job.keys(job.away)) == ([("deleted", "data")], set())
    assert clean(job, 29 * 24) == []
    assert home.get(f"logs/{job.key}/00001.txt").endswith(b"(2 lines):\n| last\n| words\n")
    assert (clean(job, 31 * 24), list(home.list(""))) == ([("deleted", "journal")], [])


def test_unread_output_stays_while_the_log_cannot_be_written(job, monkeypatch):
    job.output("x" * 2_000_000, "more\n")
    job.end(Result.CANCELLED)
    job.write()
    before_first(monkeypatch, log_files, "append", lambda: 1 / 0)
    assert (clean(job), len(job.keys(job.away))) == ([("problem", "data")], 2)
    assert clean(job) == [("deleted", "data")]
    text = "".join(log_files.LogReader(job.cloud.store(job.home), job.key).read_on(job.read().log))
    assert [len(line) for line in text.splitlines() if line[0] == "|"] == [2_000_002, 6]


def test_an_older_generations_unread_output_is_left_to_the_jobs_driver(job):
    job.output("last words\n")
    job.journal.generation = 1
    job.write()
    assert (clean(job), job.read()) == ([], job.journal)


def test_a_failed_job_keeps_its_checkpoint_for_30_days_and_no_other_copy(job):
    job.copy(job.home, is_kept=True)
    job.copy(job.away)
    job.journal.inputs = [Input("data", "url", job.home, 5, copied_to=[job.home, job.away])]
    job.end(Result.FAILED, days_ago=29)
    job.write()
    clean(job)
    assert (job.keys(job.home), job.keys(job.away)) == ({BLOB, JOURNAL}, set())
    assert job.read().inputs[0].copied_to == [job.home]
    assert clean(job, 2 * 24) == [("deleted", "data"), ("deleted", "journal")]
    assert job.keys(job.home) == set()


@pytest.mark.parametrize("what", ["checkpoint", "results"])
def test_what_is_kept_is_known_under_another_connections_name(job, what):
    job.copy(job.away, is_kept=what == "checkpoint")
    renamed = job.away._replace(account="other")
    job.journal.saved = [replace(saved, region=renamed) for saved in job.journal.saved]
    job.journal.results = Results(renamed, 1, HOUR, job.now) if what == "results" else None
    job.end(Result.CANCELLED)
    job.write()
    assert clean(job) == []


def test_a_journal_stays_while_a_region_of_its_job_is_out_of_sight(job):
    job.journal.regions_used.append(job.home._replace(name="elsewhere"))
    job.copy(job.home, is_kept=True)
    job.end(Result.FAILED, days_ago=40)
    job.write()
    assert clean(job) == [("deleted", "data"), ("left", "journal")]
    assert job.read().saved == []


def test_a_retry_that_comes_first_keeps_the_checkpoint(job, monkeypatch):
    job.copy(job.away, is_kept=True)
    job.end(Result.FAILED, days_ago=40)
    job.write()
    before_first(monkeypatch, FolderStore, "swap", lambda: retry(job))
    assert clean(job) == [("left", "data")]
    assert (job.keys(job.away), len(job.read().saved)) == ({BLOB}, 1)


def test_a_retry_that_comes_second_waits_for_the_deletion(job, monkeypatch):
    job.copy(job.away)
    job.end(Result.FAILED)
    job.write()
    tries, sleep = [], asyncio.sleep

    def retry_until_it_waits():
        async def wait(_):
            if not waiting.done():
                waiting.set_result(job.read().is_done)
            await sleep(0.01)

        monkeypatch.setattr(asyncio, "sleep", wait)
        tries.append(pool.submit(retry, job))
        assert waiting.result(timeout=30)

    with ThreadPoolExecutor() as pool:
        waiting = Future()
        before_first(monkeypatch, FolderStore, "delete", retry_until_it_waits)
        assert clean(job) == [("deleted", "data")]
        assert tries[0].result().claim == job.read().claim


def test_code_that_is_deleted_under_a_retry_is_shipped_again(job, monkeypatch, tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "train.py").write_text("pass")
    job.end(Result.FAILED, days_ago=40)
    job.write()
    before_first(monkeypatch, FolderStore, "swap", lambda: clean(job))
    retry(job, tmp_path / "code")
    assert job.cloud.store(job.home).size(job.read().spec.program.workdir)


@pytest.mark.parametrize("is_whole", [False, True])
def test_the_code_of_a_worker_that_died_before_it_recorded_its_job_expires(
    job, tmp_path, monkeypatch, is_whole
):
    def die(*_):
        raise KeyboardInterrupt

    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "train.py").write_text("print(1)")
    monkeypatch.setattr(*((Lease, "seize") if is_whole else (Manifest, "encode")), die)
    with pytest.raises(KeyboardInterrupt):
        retry(job, tmp_path / "code")
    store = job.cloud.store(job.home)
    (next(store.root.glob("jobs/*/0/*")) / ".skynomad-partial-1").touch()
    assert clean(job, 29 * 24) == [("left", "data")]
    assert clean(job, 31 * 24, delete=False) == [("found", "data")]
    assert clean(job, 31 * 24) == [("deleted", "data")]
    assert clean(job, 31 * 24) == []
