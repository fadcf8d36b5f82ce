from airflow_skynomad.markets.market import ZoneTrace
from demo.opening import eventful_start


def market(**hours_by_region):
    """One zone a region, each dearer than the one before, with one character an hour."""
    return {
        name: ZoneTrace(name, name, "local", 3600, 9.0, tuple(map(int, hours)), ((0, price),))
        for price, (name, hours) in enumerate(hours_by_region.items(), start=1)
    }


def test_demo_starts_nine_hours_before_the_longest_dry_spell_ends():
    assert eventful_start(market(cheap="1111011111111110001", dear="1" * 19)) == 9 * 3600


def test_dry_spell_in_a_dearer_region_is_not_eventful():
    assert eventful_start(market(cheap="111111111111", dear="111111111001")) is None
