from itertools import groupby
from statistics import median

import pytest

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.synthetic import SYNTHETIC_ZONES, synthetic_market

HOUR = 3600


def lifetimes_hours(zone):
    return [len(list(ticks)) / 6 for is_up, ticks in groupby(zone.counts, bool) if is_up]


def uptime(zone):
    return sum(map(bool, zone.counts)) / len(zone.counts)


def test_it_has_six_zones_in_three_regions_for_two_weeks():
    market = synthetic_market()
    assert tuple(market) == SYNTHETIC_ZONES
    assert (len(market), len({zone.region for zone in market.values()})) == (6, 3)
    for zone in market.values():
        assert (zone.tick_seconds, zone.length_seconds) == (600, 14 * 24 * HOUR)
        assert min(filter(None, zone.counts)) >= 8
        assert all(0 < price < zone.on_demand_usd_per_hour for _, price in zone.spot_prices)


def test_the_seed_decides_the_market():
    assert synthetic_market(7) == synthetic_market(7) != synthetic_market(8)


def test_the_default_market_forces_an_early_move_between_regions():
    zones = synthetic_market().values()
    cheapest = min(zones, key=lambda zone: zone.spot_usd_per_hour(0))
    lost = cheapest.lost_at(0, num_nodes=8)
    assert 4 * HOUR <= lost <= 6 * HOUR
    for at in range(int(lost), int(lost) + 3 * HOUR, 600):
        regions = {zone.region for zone in zones if zone.has_capacity(at)}
        assert regions
        assert cheapest.region not in regions


def test_cheap_zones_are_less_reliable():
    cheap, *_, dear = synthetic_market(days=200).values()
    assert cheap.spot_usd_per_hour(0) < dear.spot_usd_per_hour(0)
    assert uptime(cheap) < uptime(dear)
    assert median(lifetimes_hours(cheap)) < median(lifetimes_hours(dear))


def test_lifetimes_are_hours_with_a_heavy_tail():
    hours = lifetimes_hours(synthetic_market(days=200)["north-1a"])
    assert 2 < median(hours) < 8
    assert max(hours) > 5 * median(hours)


def test_the_shape_can_be_varied():
    usual = synthetic_market()["north-1a"]
    choppy = synthetic_market(choppiness=10)["north-1a"]
    assert median(lifetimes_hours(choppy)) < median(lifetimes_hours(usual)) / 5
    assert uptime(synthetic_market(scarcity=10)["north-1a"]) < uptime(usual) / 2
    assert len(synthetic_market(num_zones=50, days=1)) == 50


def test_an_impossible_shape_is_named():
    with pytest.raises(BadArgument, match="choppiness=0 must be above 0"):
        synthetic_market(choppiness=0)
