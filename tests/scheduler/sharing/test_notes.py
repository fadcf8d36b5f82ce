import asyncio
import threading
from types import SimpleNamespace

from airflow_skynomad.clouds import calls
from airflow_skynomad.scheduler.storage import buckets


def test_notes_that_hang_take_no_thread_from_the_journal(monkeypatch):
    answered = threading.Event()

    def read(key):
        if key.startswith("notes/"):
            answered.wait()

    monkeypatch.setattr(buckets, "Fleet", lambda clouds: SimpleNamespace(home=None))
    monkeypatch.setattr(buckets.Buckets, "_store", lambda *_: SimpleNamespace(read=read))
    world = buckets.real_world([], lambda key: None)

    async def load_beside_hung_notes():
        hung = asyncio.gather(*(world.notes.read_note("notes/a") for _ in range(calls.THREADS)))
        await asyncio.sleep(0)
        try:
            return await asyncio.wait_for(world.journals.load("job"), 30)
        finally:
            answered.set()
            await hung

    assert asyncio.run(load_beside_hung_notes()) is None
