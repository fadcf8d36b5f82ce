"""Each test runs in a new process, because threads and a frozen heap would outlast it."""

import json
import subprocess
import sys

import pytest

TRIGGERER = """
import asyncio, gc, json, sys, threading, weakref
from airflow_skynomad import lanes
from airflow_skynomad.clouds.calls import in_spare_thread, in_thread
from airflow_skynomad.triggers import many_jobs

async def job():
    many_jobs.count_job()
    lanes.open_lanes()
    await asyncio.Event().wait()

async def start(count):
    jobs = [asyncio.create_task(job()) for _ in range(count)]
    await asyncio.sleep(0)
    return jobs

async def end(jobs):
    for each in jobs:
        each.cancel()
    await asyncio.wait(jobs)

class Cycle:
    def __init__(self):
        self.me = self

def is_freed(holder):
    found = weakref.ref(holder.pop())
    gc.collect()
    return found() is None

async def main():
{body}

print(json.dumps(asyncio.run(main())))
"""


def in_a_triggerer(body):
    script = TRIGGERER.format(body=body)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


def test_a_few_jobs_start_only_the_threads_that_they_use():
    threads = in_a_triggerer("""
    jobs = await start(9)
    await in_thread(int)
    return threading.active_count()
    """)
    assert threads == 3  # The main one, one for calls to Airflow, and one for that call.


def test_with_ten_jobs_the_loop_starts_no_thread_for_a_call():
    starters = in_a_triggerer("""
    jobs, starters, start_thread = await start(10), [], threading.Thread.start

    def noted_start(thread):
        starters.append(threading.current_thread().name)
        start_thread(thread)

    threading.Thread.start = noted_start
    all_running = threading.Barrier(60, timeout=60)
    await asyncio.gather(*(run(all_running.wait) for run in [in_thread, in_spare_thread] * 30))
    return starters
    """)
    assert "MainThread" not in starters


def test_a_triggerer_that_never_has_a_hundred_jobs_at_once_still_frees_every_cycle():
    assert in_a_triggerer("""
    holder, callbacks = [Cycle()], gc.callbacks.copy()
    for _ in range(3):
        await end(await start(99))
    return is_freed(holder) and gc.callbacks == callbacks
    """)


@pytest.mark.parametrize(("slow_seconds", "freezes"), [(3600, 1), (0, 4)])
def test_many_jobs_freeze_the_heap_once_and_after_at_most_three_slow_collections(
    slow_seconds, freezes
):
    freed = in_a_triggerer(f"""
    many_jobs.SLOW_COLLECTION_SECONDS = {slow_seconds}
    holder = [Cycle()]
    jobs = await start(250)
    for _ in range(5):
        holder.append(Cycle())
        gc.collect()
    return [is_freed(holder) for _ in range(6)][::-1]
    """)
    assert freed == [False] * freezes + [True] * (6 - freezes)
