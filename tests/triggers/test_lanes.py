import asyncio
import threading
from dataclasses import replace

import pytest
from asgiref.sync import async_to_sync

from airflow_skynomad import lanes
from airflow_skynomad.clouds import credentials
from airflow_skynomad.clouds.calls import in_thread
from tests.operators.tries import interrupt, until


class Socket:
    """As a triggerer's before 3.2.2: it is of one loop, and each request must read its answer."""

    def __init__(self):
        self.loop, self.lock = asyncio.get_running_loop(), asyncio.Lock()
        self.requests, self.answers = asyncio.Queue(), asyncio.Queue()

    def send(self, request):
        return async_to_sync(self._send)(request)

    async def _send(self, request):
        assert asyncio.get_running_loop() is self.loop
        async with self.lock:
            self.requests.put_nowait(request)
            return await self.answers.get()

    async def answer(self):
        self.answers.put_nowait(f"for {await self.requests.get()}")


@pytest.fixture(autouse=True)
async def _in_a_trigger():
    lanes.open_lanes()


@pytest.fixture
def stuck():
    released = threading.Event()
    yield released.wait
    released.set()


async def test_a_caller_that_leaves_takes_no_answer_from_the_next():
    socket = Socket()
    leaving = asyncio.create_task(lanes.ask(lanes.KILLS, lambda: socket.send("first")))
    await until(socket.requests.qsize)
    await interrupt(leaving)

    asking = asyncio.create_task(lanes.ask(lanes.KILLS, lambda: socket.send("second")))
    await socket.answer()
    await socket.answer()

    assert await asking == "for second"


async def test_a_thread_of_any_origin_reaches_airflow_on_the_loop():
    socket, calls = Socket(), []
    thread = threading.Thread(
        target=lambda: calls.append(lanes.start(lanes.CREDENTIALS, lambda: socket.send("a key")))
    )
    thread.start()
    await socket.answer()
    await until(lambda: calls)

    assert await asyncio.wrap_future(calls[0]) == "for a key"


async def test_pages_that_hang_hold_one_thread_and_keep_no_kill_waiting(stuck):
    began = []

    def write():
        began.append(True)
        stuck()

    pages = [asyncio.create_task(lanes.ask(lanes.ROUTINE, write)) for _ in range(200)]
    await until(lambda: began)

    assert await lanes.ask(lanes.KILLS, lambda: "failed") == "failed"
    assert await in_thread(lambda: "terminated") == "terminated"
    assert len(began) == 1
    for page in pages:
        await interrupt(page)


async def test_the_loop_starts_no_thread_for_a_call(stuck, monkeypatch):
    starters, began, start = [], [], threading.Thread.start

    def noted_start(thread):
        starters.append(threading.current_thread())
        start(thread)

    def hang():
        began.append(threading.current_thread())
        stuck()

    monkeypatch.setattr(threading.Thread, "start", noted_start)
    asking = [asyncio.create_task(lanes.ask(lanes.CREDENTIALS, hang)) for _ in range(4)]
    await until(lambda: len(began) == 4)
    assert {(thread.name, thread.daemon) for thread in began} == {("skynomad-airflow", True)}

    assert threading.current_thread() not in starters
    for each in asking:
        each.cancel()


def test_the_threads_end_with_their_loop():
    async def triggerer():
        lanes.open_lanes()
        return {await lanes.ask(lanes.KILLS, threading.current_thread) for _ in range(20)}

    for thread in asyncio.run(triggerer()):
        thread.join(60)
        assert not thread.is_alive()


async def test_an_answer_is_not_awaited_for_ever(stuck):
    with pytest.raises(lanes.NoAnswer, match="has not answered in 0.05 s"):  # noqa: RUF043
        await lanes.ask(replace(lanes.KILLS, patience_seconds=0.05), stuck)


def test_airflow_is_not_asked_once_the_triggerer_is_shutting_down():
    asked, errors = [], []

    async def trigger():
        try:
            await asyncio.Event().wait()
        finally:
            try:
                await lanes.ask(lanes.KILLS, lambda: asked.append(True))
            except lanes.NoAnswer as error:
                errors.append(str(error))

    async def triggerer():
        lanes.open_lanes()
        running = asyncio.create_task(trigger())
        await asyncio.sleep(0)
        return running

    asyncio.run(triggerer())

    assert not asked
    assert errors == ["Airflow cannot be asked, since the triggerer is shutting down."]


async def test_a_cloud_is_called_with_the_old_clients_while_airflow_hangs(monkeypatch):
    answering, reads = threading.Event(), []

    def read():
        reads.append(True)
        return "old" if len(reads) == 1 else answering.wait(60) and "new"

    clients = credentials.CachedClients("aws_default", read)
    assert await in_thread(clients.wait) == "old"
    monkeypatch.setattr(credentials, "REREAD_SECONDS", 0.0)
    # The first read may still count as running, and only a call after its end starts the second.
    await until(lambda: clients.get() == "old" and len(reads) == 2)

    assert await asyncio.gather(*(in_thread(clients.get) for _ in range(100))) == ["old"] * 100
    assert len(reads) == 2
    answering.set()
    await until(lambda: clients.get() == "new")
