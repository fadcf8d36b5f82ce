from dataclasses import replace

import pytest

from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.markets.synthetic import synthetic_market
from airflow_skynomad.policy.model import Choice, Decision, Mode
from airflow_skynomad.simulation.model import Case, Probe, Stint
from airflow_skynomad.simulation.simulate import run_policy, simulate, simulate_all

HOUR = 3600


def zone(name, counts, prices, on_demand=12.0):
    """Return a zone with ticks of ten minutes, whose last count holds for a day."""
    counts = (*counts, *[counts[-1]] * 144)
    return {name: ZoneTrace(name, name[:-1], "aws", 600, on_demand, counts, tuple(prices.items()))}


class InOrder:
    """This policy takes the first spot zone with capacity. It may probe once, at the start."""

    def __init__(self, probed=()):
        self.probed = probed

    def probes(self, situation):
        zones = [zone for zone in situation.history if zone.name in self.probed]
        return zones if situation.last_probe_hours is None else []

    def decide(self, situation):
        spot = [Choice(offer, "next") for offer in situation.offers if offer.mode is Mode.SPOT]
        return Decision([] if situation.running else spot)


def parts(report):
    usd = (report.compute_usd, report.cold_start_usd, report.probe_usd, report.egress_usd)
    return pytest.approx(usd, abs=1e-6)


def test_a_preempted_gang_keeps_its_work_and_pays_a_cold_start_and_egress():
    market = zone("us-east-1a", [2, 2, 2, 1], {0: 6.0}) | zone("us-west-2a", [2], {0: 3.0})
    case = Case(market, HOUR, 3 * HOUR, cold_start_seconds=600, checkpoint_gb=50, num_nodes=2)
    report = run_policy(case, InOrder())
    assert report.stints == [
        Stint("us-east-1a", Mode.SPOT, 0, 1800),
        Stint("us-west-2a", Mode.SPOT, 1800, 4800),
    ]
    # Two machines: 20 minutes at $6 and 40 at $3, 10 minutes of each to start, and 50 GB.
    assert parts(report) == (2 * (2 + 2), 2 * (1 + 0.5), 0, 1.0)
    assert (report.preemptions, report.migrations, report.deadline_met) == (1, 1, True)


@pytest.mark.parametrize(("target", "usd"), [("us-east-1b", 0), ("us-east-2a", 1), ("eu-1a", 2)])
def test_egress_depends_on_the_two_regions(target, usd):
    market = zone("us-east-1a", [1, 1, 0], {0: 1.0}) | zone(target, [1], {0: 1.0})
    report = run_policy(Case(market, HOUR, 3 * HOUR, checkpoint_gb=100), InOrder())
    assert report.egress_usd == pytest.approx(usd)


def test_a_machine_is_billed_at_the_price_in_force():
    market = zone("us-east-1a", [1], {0: 100.0, 600: 6.0, 1800: 12.0})
    case = Case(market, 1800, HOUR, start_seconds=600, cold_start_seconds=0)
    assert run_policy(case, InOrder()).cost_usd == pytest.approx(6 / 3 + 12 / 6)


def test_a_probe_costs_a_minute_only_if_it_finds_capacity():
    market = zone("a1", [1], {0: 1.0}) | zone("b1", [1], {0: 6.0}) | zone("c1", [0], {0: 60.0})
    report = run_policy(Case(market, HOUR, 2 * HOUR, cold_start_seconds=0), InOrder(["b1", "c1"]))
    assert parts(report) == (1, 0, 0.1, 0)
    assert report.probes == [Probe("b1", 0), Probe("c1", 0)]


def test_a_short_job_is_billed_a_minute():
    case = Case(zone("a1", [1], {0: 60.0}), 10, HOUR, cold_start_seconds=0)
    assert run_policy(case, InOrder()).cost_usd == pytest.approx(1)


def test_a_job_far_shorter_than_a_tick_is_not_given_up():
    case = Case(zone("a1", [1], {0: 60.0}), 10, 20, cold_start_seconds=0)
    assert run_policy(case, InOrder()).deadline_met


def test_finishing_at_the_moment_of_a_preemption_is_finishing():
    case = Case(zone("a1", [1, 1, 1, 0], {0: 2.0}), 1200, 1800, cold_start_seconds=600)
    report = run_policy(case, InOrder())
    assert (report.cost_usd, report.preemptions) == (pytest.approx(1), 0)
    assert report.deadline_met


def test_a_policy_that_would_wait_for_ever_is_given_up():
    report = run_policy(Case(zone("a1", [0], {0: 1.0}), 600, 1200), InOrder())
    assert (report.cost_usd, report.is_finished, report.deadline_met) == (0, False, False)


def test_up_is_the_mean_of_each_zone_alone():
    market = zone("a1", [1], {0: 2.0}) | zone("b1", [0], {0: 1.0}, on_demand=10.0)
    report = simulate(Case(market, 6 * HOUR, 12 * HOUR, cold_start_seconds=0), "up")
    assert [each.cost_usd for each in report.by_zone] == pytest.approx([12, 60])
    assert (report.cost_usd, report.deadline_met) == (pytest.approx(36), True)


def test_workers_give_the_same_reports_in_the_same_order():
    case = Case(synthetic_market(days=2), 6 * HOUR, 9 * HOUR)
    cases = [replace(case, start_seconds=hour * HOUR) for hour in range(0, 20, 4)]
    alone = [simulate(each, "forecast") for each in cases]
    assert list(simulate_all(cases, "forecast", workers=2)) == alone
