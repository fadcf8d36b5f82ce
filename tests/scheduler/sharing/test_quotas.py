"""Jobs that share a quota.

A machine boots in 6 minutes, and counts against the quota for 2 more after it ends. The safety net
takes over an idle job 26.5 minutes before its deadline less its work: two cold starts, 30 s for a
poll, a minute for a launch, 3 to notice a loss and the allowance of 10.
"""

import asyncio
import itertools
import json

import pytest

from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.policy.history import Seen
from airflow_skynomad.policy.model import Mode, Region, Zone
from airflow_skynomad.policy.registry import load_policy
from airflow_skynomad.scheduler import api
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.sharing.quota.families import quota_of, size_of
from airflow_skynomad.simulation.clock import virtual_now
from tests.fakes.siblings import MINUTE, Account, is_on_time, launched
from tests.fakes.simulated import HOUR, CheapestSpot, Market

WEST = quota_of(Market("west-a").zone, Mode.SPOT).note_key


async def broken():
    raise ConnectionError


def three_for_one_place(account):
    """The place is free at 68 minutes. Left to themselves, `calm` asks at 69 and `urgent` at 72."""
    return asyncio.gather(
        account.start("first"),
        account.start("calm", at=9 / 60, work=2),
        account.start("urgent", at=12 / 60, due=3),
    )


@pytest.mark.parametrize("policy", [None, "forecast"])
async def test_the_task_with_the_least_slack_gets_the_quota_that_frees(policy):
    account = Account(spot=1, policy=policy and load_policy(policy))
    journals = await three_for_one_place(account)
    assert account.order == ["first", "urgent", "calm"]
    assert 68 <= launched(account, "urgent") <= 69
    assert 136 <= launched(account, "calm") <= 138
    assert all(map(is_on_time, journals))
    assert account.alive == []


async def test_without_the_line_the_urgent_task_is_late():
    account = Account(spot=1)
    account.before_note = broken
    first, calm, urgent = await three_for_one_place(account)
    assert account.order[:2] == ["first", "calm"]
    assert launched(account, "calm") == pytest.approx(69, abs=0.5)
    assert [is_on_time(each) for each in (first, calm, urgent)] == [True, True, False]


async def test_the_log_says_once_why_a_task_waits_and_for_whom(caplog):
    await three_for_one_place(Account(spot=1))
    # An hour of work and a cold start before 03:00, and two hours and one before midnight.
    for line in [
        "First in the queue for the spot quota in west. "
        "This task must start by 1970-01-01 01:54:00 UTC",
        "Leaving the spot quota in west to dag.urgent (run), with less slack: it must start by "
        "1970-01-01 01:54:00 UTC, and this task by 1970-01-01 21:54:00 UTC",
    ]:
        assert caplog.messages.count(line) == 1
    waits = "Waiting for dag.first (run) to free the spot quota in west"
    assert 1 <= caplog.messages.count(waits) <= 2  # `calm` is first until `urgent` comes.
    assert "has capacity" not in caplog.text


async def test_quota_refusals_enter_no_history():
    account = Account(spot=1, policy=CheapestSpot())
    journals = await three_for_one_place(account)
    assert len(account.refused) > 50
    seen = {span.seen for each in journals for spans in each.history.values() for span in spans}
    assert Seen.UNAVAILABLE not in seen
    [market] = account.notes("market").values()
    assert "-" not in market["west-a"]["marks"]


async def test_only_the_first_in_line_asks_the_cloud_again():
    account = Account(spot=1)
    await three_for_one_place(account)
    asked = [(name, at) for name, _, at in account.refused if 13 * MINUTE < at < 68 * MINUTE]
    assert {name for name, _ in asked} == {"urgent"}
    assert max(b - a for (_, a), (_, b) in itertools.pairwise(asked)) <= MINUTE


async def test_a_newcomer_with_more_slack_goes_elsewhere_and_sends_no_probe():
    east = Market("east-a", 2, up=())
    account = Account(spot=1, markets=[Market("west-a", 1), east], policy=CheapestSpot())
    west = Market("west-a").zone
    account.policy.probes = lambda seen: [west] if seen.now_hours < 0.01 else []
    waiting = [account.start("first"), account.start("urgent", at=0.2, due=3)]
    await asyncio.sleep(30 * MINUTE)
    waiting[1].cancel()  # Its place stands for a while, as in a failover.
    await asyncio.sleep(10)
    account.quotas["west", Mode.SPOT], east.up = 2, ((0, 99),)
    newcomer = account.start("newcomer", at=virtual_now() / HOUR, probe_seconds=60)
    await asyncio.sleep(MINUTE)
    asked = [
        (m.request.zone.name, bool(m.request.boot))
        for m in account.by_token.values()
        if account.names[m.request.job.key] == "newcomer"
    ]
    assert asked == [("east-a", True)]
    assert all(map(is_on_time, await asyncio.gather(waiting[0], newcomer)))


async def test_the_safety_net_is_never_held_back():
    account = Account(spot=0, on_demand=1)
    entry = {"job": "x", "name": "x", "until": HOUR, "size": 1, "latest_start": 0}
    key = quota_of(Market("west-a").zone, Mode.ON_DEMAND).note_key
    note = {"format": 1, "waiting": [entry | {"needs_seconds": 60}]}
    account.home.put(key, json.dumps(note).encode())
    account.before_note = lambda: asyncio.sleep(HOUR)
    assert is_on_time(await account.start("pressed", due=1.3))
    assert launched(account, "pressed") == 0


async def test_a_gang_that_can_never_fit_holds_nobody_back():
    account = Account(spot=2)
    gang = account.start("gang", num_nodes=3, due=4)
    small = [account.start(name, at=at) for name, at in [("a", 0.2), ("b", 0.4), ("c", 0.6)]]
    await asyncio.gather(*small)
    assert [launched(account, name) for name in "ab"] == [12, 24]
    assert 12 + 68 <= launched(account, "c") <= 12 + 69
    assert (await gang).verdict.result is Result.FAILED
    assert "the spot quota is 2" in (await gang).verdict.message


async def test_a_gang_that_fits_is_not_starved_by_small_tasks():
    account = Account(spot=2)
    await asyncio.gather(
        account.start("a"),
        account.start("b", at=0.5),
        account.start("gang", at=0.6, num_nodes=2, due=5),
        account.start("c", at=0.9),
    )
    # The place that `a` leaves at 68 minutes stays empty until `b` leaves the other at 98.
    assert account.order == ["a", "b", "gang", "c"]
    assert 98 <= launched(account, "gang") <= 99


async def test_a_gang_holds_others_back_only_briefly_once_the_quota_has_shrunk():
    account = Account(spot=2)
    tasks = [account.start("a"), account.start("b"), account.start("c", at=0.5)]
    gang = account.start("gang", at=0.1, num_nodes=2, due=5)
    await asyncio.sleep(45 * MINUTE)
    account.quotas["west", Mode.SPOT] = 1
    await asyncio.gather(*tasks)
    # `a` and `b` end at 66 minutes, and their entries lapse 3.5 minutes later.
    assert 69.5 <= launched(account, "c") <= 71
    gang.cancel()


@pytest.mark.parametrize("how", ["dies", "is cancelled"])
async def test_the_place_of_a_task_that_is_gone_lapses_within_four_minutes(how):
    account = Account(spot=1)
    others = [account.start("first"), account.start("calm", at=0.3)]
    urgent = account.start("urgent", at=0.2, due=3)
    await asyncio.sleep(67 * MINUTE)
    urgent.cancel()
    if how == "is cancelled":
        await api.cancel(account.world(), account.tickets["urgent"], "cleared")
    await asyncio.gather(*others)
    assert 68 <= launched(account, "calm") <= 71


async def test_a_task_keeps_its_place_through_a_failover():
    account = Account(spot=1)
    others = [account.start("first"), account.start("calm", at=0.3)]
    urgent = account.start("urgent", at=0.2, due=3)
    await asyncio.sleep(67.5 * MINUTE)
    urgent.cancel()
    await asyncio.sleep(MINUTE)
    await asyncio.gather(account.take_over("urgent"), *others)
    assert account.order == ["first", "urgent", "calm"]


async def test_a_task_that_has_found_spot_elsewhere_leaves_the_line():
    east = Market("east-a", 2, up=((0.5, 99),))
    account = Account(spot=1, markets=[Market("west-a", 1), east])
    tasks = [account.start("first"), account.start("urgent", at=0.2, due=3)]
    await asyncio.sleep(29 * MINUTE)
    assert [each["name"] for each in account.notes("quotas")[WEST]["waiting"]] == [
        "dag.urgent (run)"
    ]
    await asyncio.sleep(5 * MINUTE)
    assert account.machines_of("urgent")[0].request.zone.name == "east-a"
    assert account.notes("quotas")[WEST]["waiting"] == []
    await asyncio.gather(*tasks)


async def test_a_long_line_is_bounded_and_moves_in_order_within_minutes():
    account = Account(spot=0)
    names = [f"t{index:02}" for index in range(40)]
    tasks = [
        account.start(name, at=(40 - index) / 600, work=0.2, due=10 + index / 10)
        for index, name in enumerate(names)
    ]
    await asyncio.sleep(6 * MINUTE)
    waiting = account.notes("quotas")[WEST]["waiting"]
    assert [each["name"] for each in waiting] == [f"dag.{name} (run)" for name in names[:32]]
    account.quotas["west", Mode.SPOT] = 40
    await asyncio.gather(*tasks)
    assert account.order == names
    # At one task in a poll it would take 20 minutes.
    assert launched(account, names[-1]) <= 6 + 20 / 2


async def test_a_late_task_waits_for_a_sibling_instead_of_failing():
    account = Account(spot=0, on_demand=1)
    _, late = await asyncio.gather(
        account.start("first", due=1.3), account.start("late", at=0.1, due=0.05)
    )
    assert late.verdict.result is Result.SUCCEEDED
    assert 68 <= launched(account, "late") <= 69


def break_once(account, task):
    async def before_note():
        if asyncio.current_task() is task:
            account.before_note = lambda: asyncio.sleep(0)
            raise ConnectionError

    account.before_note = before_note


@pytest.mark.parametrize("trouble", ["waiter", "holder", "deleted", "quick polls"])
async def test_a_late_task_waits_on_while_it_briefly_sees_no_holder(trouble):
    account, poll_seconds = Account(spot=0, on_demand=1), 10 if trouble == "quick polls" else 30
    tasks = {
        "holder": account.start("first", due=1.3),
        "waiter": account.start("late", at=0.1, due=0.05, poll_seconds=poll_seconds),
    }
    await asyncio.sleep(30 * MINUTE)
    break_once(account, tasks.get(trouble))
    if trouble == "deleted":
        account.home.delete(list(account.notes("quotas")))
    _, late = await asyncio.gather(*tasks.values())
    assert late.verdict.result is Result.SUCCEEDED


@pytest.mark.parametrize("minute", [34, 35.3])
async def test_a_holder_that_could_not_read_the_line_looks_again_at_once(minute):
    account = Account(spot=1)
    calm, urgent = account.start("calm", work=4), account.start("urgent", at=0.51, due=1.81)
    await asyncio.sleep(minute * MINUTE)
    break_once(account, calm)
    await calm
    assert is_on_time(await urgent)


async def test_a_task_that_is_denied_on_demand_does_not_fail_while_it_waits_in_line():
    class SpotOnly(Account):
        async def launch(self, request):
            if request.mode is Mode.ON_DEMAND:
                raise Refused(Cause.CREDENTIALS, "on-demand is denied")
            await super().launch(request)

    account = SpotOnly(spot=1, policy=load_policy("paper"), markets=[Market("west-a", 1, 3)])
    *_, calm = await asyncio.gather(
        account.start("first", work=0.5, due=1.2),
        account.start("urgent", at=0.1, work=0.3, due=1.2),
        account.start("calm", at=0.2, work=6, due=7.6),
    )
    assert is_on_time(calm)


async def test_a_job_that_meets_no_quota_reads_a_note_every_five_minutes_and_writes_none():
    account = Account(spot=1)
    await account.start("alone")
    # Before its launch, and then during the 66 minutes that its machine lives.
    assert account.note_calls == {"read": 1 + 13}


@pytest.mark.parametrize(
    "damage",
    [
        b"",
        b"[1]",
        b'{"format": 1, "waiting": [{"job": 3}]}',
        b'{"format": 1, "waiting": [{"job": "x", "name": "x", "until": 600, "size": 1, '
        b'"latest_start": NaN, "needs_seconds": 1}]}',
        # From a clock that is a year ahead.
        b'{"format": 1, "waiting": [{"job": "x", "name": "x", "until": 3e7, "size": 1, '
        b'"latest_start": 0, "needs_seconds": 1}]}',
    ],
)
async def test_a_damaged_note_blocks_no_launch_and_is_replaced(damage):
    account = Account(spot=1)
    account.home.put(WEST, damage)
    await three_for_one_place(account)
    assert launched(account, "first") == 0
    assert account.order == ["first", "urgent", "calm"]


async def test_the_note_of_a_later_release_is_left_alone_and_blocks_no_launch():
    account = Account(spot=1)
    account.home.put(WEST, b'{"format": 2}')
    await asyncio.gather(account.start("first"), account.start("second", at=0.1))
    assert (launched(account, "first"), account.home.get(WEST)) == (0, b'{"format": 2}')
    assert 68 <= launched(account, "second") <= 68 + 3


async def test_a_note_that_never_answers_delays_a_launch_by_five_seconds():
    account = Account(spot=1)
    account.before_note = lambda: asyncio.sleep(HOUR)
    assert is_on_time(await account.start("alone"))
    assert account.workers[0].launched_at == 5


async def test_a_note_in_the_first_format_is_read(caplog):
    account = Account(spot=1)
    account.home.put(
        "notes/quotas/6a3e5b8871e9ef66603b6794.json",
        b'{"format": 1, "room": 2, "waiting": [{"job": "j", "name": "d.t (r)", "until": 600.0, '
        b'"size": 2, "latest_start": 900.0, "needs_seconds": 60.0, "asks": ["k"]}], '
        b'"holding": [{"job": "k", "name": "d.u (r)", "until": 600.0, "size": 2, '
        b'"launched_at": 0.0, "alive_at": 0.0, "latest_start": 9e3, "spare_until": 8e3}]}',
    )
    await account.start("newcomer")
    assert launched(account, "newcomer") == 10
    assert "Leaving the spot quota in west to d.t (r)" in caplog.text


@pytest.mark.parametrize(
    ("cloud", "small", "large", "ratio", "other"),
    [
        ("aws", "g5.xlarge", "g6.12xlarge", 48 / 4, "p4d.24xlarge"),
        ("aws", "c7i.large", "m7i.2xlarge", 8 / 2, "g6.xlarge"),
        ("gcp", "a2-highgpu-1g", "a2-highgpu-8g", 8, "a2-ultragpu-1g"),
        ("gcp", "g2-standard-32", "g2-standard-24", 2, "n1-standard-8"),
        ("aws", "g4dn.metal", "g4dn.metal", 1, "g4dn.xlarge"),
    ],
)
def test_a_family_shares_a_quota_by_size(cloud, small, large, ratio, other):
    region = Region(cloud, "account", "west")
    small, large, other = (Zone(region, f"zone-{t}", t) for t in (small, large, other))
    assert quota_of(small, Mode.SPOT) == quota_of(large, Mode.SPOT) != quota_of(other, Mode.SPOT)
    assert quota_of(small, Mode.SPOT).note_key != quota_of(small, Mode.ON_DEMAND).note_key
    assert size_of(large, 3) == 3 * ratio * size_of(small, 1)
