"""The clock and the background calls of capacity scores, under a test's control."""

import threading

from airflow_skynomad.clouds import signals
from airflow_skynomad.clouds.aws import scores
from airflow_skynomad.clouds.interface import JobTag


class Clock:
    def __init__(self, monkeypatch):
        self.minutes = 0
        for module in (signals, scores):
            monkeypatch.setattr(module, "monotonic", lambda: 60.0 * self.minutes)


def settle():
    for thread in threading.enumerate():
        if thread.name == signals.THREAD_NAME:
            thread.join()


async def scores_now(cloud, num_nodes=1):
    """Of the quotes that have one."""
    quotes = await cloud.quotes(JobTag("job", 0.0, num_nodes))
    assert quotes
    scored = [quote for quote in quotes if quote.capacity_score is not None]
    assert all(quote.mode.value == "spot" for quote in scored)
    return {quote.zone.name: quote.capacity_score for quote in scored}


async def settled_scores(cloud, num_nodes=1):
    """Once the calls that are due have been answered."""
    await scores_now(cloud, num_nodes)
    settle()
    return await scores_now(cloud, num_nodes)
