import asyncio
import threading
from types import SimpleNamespace

from airflow_skynomad.checkpoints.memory import MemoryStore
from airflow_skynomad.clouds import calls
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.storage.buckets import real_world


class BucketWithHungNotes(MemoryStore):
    def __init__(self):
        super().__init__()
        self.answers_again = threading.Event()

    def read(self, key):
        if key.startswith("notes/"):
            self.answers_again.wait()
        return super().read(key)


def test_notes_that_hang_take_no_thread_from_the_journal():
    bucket = BucketWithHungNotes()
    bucket.put("notes/a", b"late")
    cloud = SimpleNamespace(regions=[Region("local", "account", "west")], store=lambda _: bucket)
    world = real_world([cloud], lambda key: None)

    async def load_beside_hung_notes():
        hung = asyncio.gather(*(world.notes.read_note("notes/a") for _ in range(calls.THREADS)))
        await asyncio.sleep(0)
        try:
            assert await asyncio.wait_for(world.journals.load("job"), 30) is None
        finally:
            bucket.answers_again.set()
        return {note.data for note in await hung}

    # Real threads need the real clock, and this folder's async tests get a virtual one.
    assert asyncio.run(load_beside_hung_notes()) == {b"late"}
