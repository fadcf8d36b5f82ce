from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.oracle import paper_oracle
from tests.policy.situations import on_demand, situation, spot, tried


def oracle():
    """Return the oracle for a job that starts at the second tick of an hourly trace."""
    counts = {"west-a": (1, 0, 0, 0, 0), "west-b": (0, 1, 1, 1, 0), "west-c": (1, 1, 1, 1, 1)}
    market = {
        name: ZoneTrace(name, "west-", "cloud", 3600, 9.0, ticks, ((0, 1.0),))
        for name, ticks in counts.items()
    }
    return paper_oracle(Case(market, 36_000, 72_000, start_seconds=3600))


def test_the_oracle_knows_each_zones_remaining_life():
    offers = [spot("west-a", 1.0), spot("west-b", 1.0), spot("west-c", 1.0)]
    shown = situation(offers, now=0.5)
    lives = [oracle().predict_lifetime(shown, offer.zone) for offer in offers]
    assert lives == [0, 2.5, float("inf")]


def test_the_oracle_does_not_try_a_dry_zone_however_cheap():
    dry, lasting = spot("west-a", 0.1), spot("west-b", 3.0)
    assert tried(oracle().decide(situation([dry, lasting, on_demand("west-a", 9.0)]))) == [lasting]
