"""Our own machines are no dry market."""

import asyncio
import itertools

import pytest

from airflow_skynomad.policy.history import Seen
from tests.fakes.siblings import Account
from tests.fakes.simulated import Market


def outages(journal):
    """How often the job took the zone to have gone from capacity to none."""
    seen = [span.seen for span in journal.history["sim/account/west-a/gpu"]]
    return list(itertools.pairwise(seen)).count((Seen.AVAILABLE, Seen.UNAVAILABLE))


async def test_a_zone_that_is_full_of_our_own_machines_looks_neither_down_nor_choppy():
    account = Account(spot=9, markets=[Market("west-a", machines=1)])
    first, second = await asyncio.gather(
        account.start("first", work=3), account.start("second", at=0.4)
    )
    assert len(account.refused) > 50
    [market] = account.notes("market").values()
    assert set(market["west-a"]["marks"]) == {"+"}
    assert (outages(first), outages(second)) == (0, 0)
    # To the task that is refused, it is one unbroken wait until `first` ends at 186 minutes.
    [wait] = [s for s in second.history["sim/account/west-a/gpu"] if s.seen is Seen.UNAVAILABLE]
    assert (wait.last_hours - wait.first_hours) * 60 == pytest.approx(186 - 24, abs=3)


async def test_a_preemption_and_the_outage_after_it_are_still_shared():
    account = Account(spot=9, markets=[Market("west-a", up=((0, 0.6), (1.05, 99)))])
    await asyncio.gather(account.start("a"), account.start("b", at=0.13))
    [market] = account.notes("market").values()
    # Down from minute 36 to minute 63, by which slot machines run again.
    assert market["west-a"]["marks"][:8] == "+++---++"
