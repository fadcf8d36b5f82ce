import math

import pytest

from airflow_skynomad.markets.market import ZoneTrace


def trace(counts, tick=10):
    return ZoneTrace("north-1a", "north-1", "local", tick, 4.0, counts, ((0, 1.0), (25, 1.5)))


def test_capacity_holds_for_a_tick_and_the_trace_starts_over():
    zone = trace((1, 0, 1))
    assert zone.length_seconds == 30
    assert [at for at in (0, 9.9, 10, 19.9, 20, 30, 40) if not zone.has_capacity(at)] == [
        10,
        19.9,
        40,
    ]


@pytest.mark.parametrize(
    ("at", "num_nodes", "lost"),
    [(0, 1, 20), (0, 4, 10), (23, 1, 23), (30, 1, 60), (35, 4, 50), (85, 1, 100), (5, 9, 5)],
)
def test_a_gang_is_lost_when_the_count_falls_below_its_size(at, num_nodes, lost):
    assert trace((8, 2, 0, 4)).lost_at(at, num_nodes) == lost


def test_a_loss_at_the_first_tick_is_found_from_the_last():
    assert trace((0, 1, 1)).lost_at(25) == 30


def test_a_zone_that_always_has_capacity_is_never_lost():
    assert trace((1, 1)).lost_at(1e9) == math.inf


def test_there_is_no_capacity_at_the_time_of_a_loss_with_fractional_ticks():
    zone = trace((1, 1, 0), tick=0.1)
    assert not any(zone.has_capacity(zone.lost_at(lap * 0.3 + 0.05)) for lap in range(200))


def test_a_price_holds_until_the_next():
    zone = trace((1, 1, 1, 1))
    assert [zone.spot_usd_per_hour(at) for at in (0, 24.9, 25, 39, 40)] == [1, 1, 1.5, 1.5, 1]
