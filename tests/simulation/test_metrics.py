import pytest

from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.simulation.metrics import overlap, selection_accuracy, standard_error
from airflow_skynomad.simulation.model import Case, Stint


def zone(name, counts, *spot_prices, on_demand=9.0):
    return name, ZoneTrace(name, name[:-1], "aws", 600, on_demand, counts, spot_prices)


MARKET = dict(
    [
        zone("east-1a", (2, 1, 0, 0, 0, 1), (0, 1.0), (3000, 5.0)),
        zone("east-1b", (1, 0, 0, 0, 0, 0), (0, 1.0)),
        zone("west-1a", (2, 2, 2, 2, 0, 2), (0, 2.0), on_demand=8.0),
    ]
)
CASE = Case(MARKET, 3000, 3600)


def spot(name, start, end):
    return Stint(name, Mode.SPOT, start, end)


def test_a_dear_zone_is_the_right_choice_only_while_cheaper_ones_are_dry():
    # Right from 1200 to 2400, of the 2100 seconds from 300.
    assert selection_accuracy(CASE, [spot("west-1a", 300, 2400)]) == pytest.approx(1200 / 2100)


def test_zones_of_one_price_are_equally_right_and_idle_time_does_not_count():
    assert selection_accuracy(CASE, [spot("east-1b", 0, 600), spot("east-1a", 900, 1200)]) == 1


def test_accuracy_follows_a_change_of_price():
    assert selection_accuracy(CASE, [spot("east-1a", 0, 200), spot("east-1a", 3000, 3600)]) == 0.25


def test_the_cheapest_on_demand_is_right_only_while_there_is_no_spot():
    assert selection_accuracy(CASE, [Stint("west-1a", Mode.ON_DEMAND, 1800, 3000)]) == 0.5
    assert selection_accuracy(CASE, [Stint("east-1a", Mode.ON_DEMAND, 1800, 3000)]) == 0


def test_a_zone_too_small_for_the_gang_is_not_a_choice():
    gang = Case(MARKET, 3000, 3600, num_nodes=2)
    assert selection_accuracy(gang, [spot("west-1a", 0, 1200)]) == 0.5


def test_overlap_is_the_share_of_time_that_regions_have_in_common():
    ours = [spot("east-1b", 0, 600), spot("west-1a", 600, 2400)]
    theirs = [spot("east-1a", 0, 1200), spot("west-1a", 3000, 3300)]
    # East has 25% and 80%, and west 75% and 20%.
    assert overlap(MARKET, ours, theirs) == pytest.approx(0.25 + 0.20)


def test_a_job_that_never_ran_scores_nothing():
    assert selection_accuracy(CASE, []) == 0
    assert overlap(MARKET, [], [spot("east-1a", 0, 600)]) == 0


def test_standard_error_uses_the_sample_variance():
    # The squares about 4 sum to 9 + 1 + 1 + 9 = 20, and 20 / 3 / 4 = 5 / 3.
    assert standard_error([1, 3, 5, 7]) == pytest.approx((5 / 3) ** 0.5)
    assert standard_error([4]) is None
