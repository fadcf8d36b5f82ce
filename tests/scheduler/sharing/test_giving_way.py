"""A task with slack pauses for one that needs its quota. `test_quotas` explains the times."""

import asyncio

import pytest

from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Mode
from tests.fakes.siblings import MINUTE, Account, is_on_time, launched
from tests.fakes.simulated import Market


async def test_a_task_with_slack_saves_and_gives_its_machine_to_one_that_would_be_late(caplog):
    account = Account(spot=1)
    calm, urgent = await asyncio.gather(
        account.start("calm", work=4), account.start("urgent", at=0.5, due=3)
    )
    assert account.order == ["calm", "urgent", "calm"]
    assert (is_on_time(calm), is_on_time(urgent), calm.preemptions) == (True, True, 0)
    # The safety net asks at 92 minutes, as its tight window has lent out a little of the time for
    # a sell-out. Then come two polls, the save and the quota's lag.
    assert 95 <= launched(account, "urgent") <= 98
    before, after = account.machines_of("calm")
    assert after.restored_seconds == before.work_seconds >= (92 - 6) * MINUTE
    assert Seen.UNAVAILABLE not in {span.seen for span in calm.history["sim/account/west-a/gpu"]}
    for line in [
        "The deadline is at stake: asking dag.calm (run) to save and free the spot quota in west",
        "Pausing in west-a: dag.urgent (run) needs the spot quota in west to meet its deadline, "
        "and this task has the slack to wait",
    ]:
        assert caplog.messages.count(line) == 1
    assert "has capacity" not in caplog.text


async def test_a_task_that_is_pressed_from_its_start_gets_a_machine_in_time():
    account = Account(spot=1)
    _, urgent = await asyncio.gather(
        account.start("calm", work=4), account.start("urgent", at=0.51, due=0.51 + 1.3)
    )
    assert is_on_time(urgent)


@pytest.mark.parametrize(("due", "gives_way"), [(6.2, False), (6.6, True)])
async def test_a_task_gives_way_only_if_its_own_deadline_stays_safe(due, gives_way):
    # At 93.5 minutes `calm` has 160 of its 240 unsaved. It needs those, 26.5 for its safety net,
    # 36 for a sell-out, 9 for the handover and 66 for `urgent`: until 391 minutes, or 6.52 hours.
    account = Account(spot=1)
    calm, urgent = await asyncio.gather(
        account.start("calm", work=4, due=due), account.start("urgent", at=0.5, due=3)
    )
    assert is_on_time(calm)
    assert (len(account.machines_of("calm")), is_on_time(urgent)) == (1 + gives_way, gives_way)


async def test_nobody_gives_way_to_a_task_that_can_have_on_demand():
    account = Account(spot=1, on_demand=1)
    journals = await asyncio.gather(
        account.start("calm", work=4), account.start("urgent", at=0.5, due=3)
    )
    assert account.route == [("west-a", "spot"), ("west-a", "on_demand")]
    assert all(map(is_on_time, journals))


async def test_only_the_task_with_the_most_slack_gives_way_even_across_quotas():
    account = Account(spot=2, markets=[Market("west-a", 1), Market("east-a", 2)])
    account.quotas |= {("east", Mode.SPOT): 1, ("east", Mode.ON_DEMAND): 0}
    journals = await asyncio.gather(
        account.start("a", work=3, due=20),
        account.start("b", work=3, due=30),
        account.start("c", at=0.01, work=3, due=25),
        account.start("urgent", at=0.5, due=3),
    )
    assert account.order == ["a", "b", "c", "urgent", "b"]
    assert all(map(is_on_time, journals))


@pytest.mark.parametrize(("nodes", "machines"), [(2, 5), (3, 2)])
async def test_small_tasks_give_way_together_but_not_to_a_gang_that_cannot_fit(nodes, machines):
    account = Account(spot=2)
    *small, gang = await asyncio.gather(
        account.start("a", work=3),
        account.start("b", work=3),
        account.start("gang", at=0.5, due=3, num_nodes=nodes),
    )
    assert all(map(is_on_time, small))
    assert (len(account.workers), is_on_time(gang)) == (machines, nodes == 2)
