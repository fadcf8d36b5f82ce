"""These tests run jobs that save on their own schedule, with a public cloud's timings."""

import logging
import math
import re
from dataclasses import replace
from random import Random

import pytest

from airflow_skynomad.durations import parse_duration
from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.simulation.model import Case
from airflow_skynomad.simulation.simulate import simulate

HOUR, TICK = 3600, 300
ALWAYS = (1,) * 2000


def zones(*counts, spot=1.0, step=0.01, per_region=2):
    """On-demand costs $4, and each zone's spot is a little dearer than the one before."""
    return {
        f"z{n}": ZoneTrace(
            f"z{n}", f"r{n // per_region}", "c", TICK, 4.0, each, ((0.0, spot + n * step),)
        )
        for n, each in enumerate(counts)
    }


def job(market, work, window, every, *, on_stop=False, length=1.0, **more):
    """Times are in hours. With its saves, the job is `length` times its `work`."""
    more = {"save_seconds": 30, "poll_seconds": 120} | more
    case = Case(market, work * HOUR, window * HOUR, save_every_seconds=every * HOUR, **more)
    actual = length * work * HOUR / case.run_seconds_per_work_second
    return replace(case, saves_on_stop=on_stop, actual_work_seconds=actual).in_the_field()


def modes(report):
    return [stint.mode for stint in report.stints]


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "airflow_skynomad")
    return caplog


@pytest.mark.parametrize("on_stop", [False, True])
@pytest.mark.parametrize(("work", "window", "every"), [(20, 24, 1), (10, 13, 1), (40, 48, 3)])
def test_a_tight_job_on_a_calm_market_pays_the_price_of_spot(work, window, every, on_stop):
    report = simulate(job(zones(ALWAYS), work, window, every, on_stop=on_stop), "forecast")
    assert modes(report) == [Mode.SPOT]
    assert report.cost_usd == pytest.approx(work + 0.1, abs=0.02)


@pytest.mark.parametrize("seed", range(80))
def test_a_market_that_never_preempts_gives_no_cause_to_change_machines(seed):
    random = Random(seed)
    work = random.uniform(3, 12)
    window = work * math.exp(random.uniform(math.log(1.1), math.log(3)))
    every = random.choice([1 / 6, 0.5, 1, 2, 4, math.inf])
    is_told = random.random() < 0.3
    case = job(
        zones(*[ALWAYS] * random.randint(1, 4), spot=random.uniform(0.8, 2)),
        work,
        window,
        every,
        on_stop=seed % 2 == 0,
        length=random.uniform(0.85, 1),
        reports_progress=random.random() < 0.3,
        checkpoint_interval_seconds=min(every, 99) * HOUR if is_told else None,
    )
    report = simulate(case, "forecast")
    assert len(report.stints) <= 3
    assert report.deadline_met
    # Two cold starts and the rest of the reserve take 30 minutes, and a sell-out up to 36.
    if window - 1.15 * work - 1.15 >= min(every, 1.15 * work):
        assert modes(report) == [Mode.SPOT]


@pytest.mark.parametrize("on_stop", [False, True])
def test_where_no_save_comes_in_time_it_goes_to_on_demand_once_and_says_why(on_stop, log):
    report = simulate(job(zones(ALWAYS), 10, 13, 3, on_stop=on_stop), "forecast")
    assert (modes(report), report.deadline_met) == ([Mode.SPOT, Mode.ON_DEMAND], True)
    [advice] = [line for line in log.messages if line.startswith("Spot is ruled out")]
    assert re.search("deadline .* later,? would leave the time", advice)


def test_a_job_that_is_known_to_save_too_seldom_never_tries_spot_until_the_advice_is_taken(log):
    def run(window, every):
        log.clear()
        case = job(zones(ALWAYS), 10, window, every, checkpoint_interval_seconds=every * HOUR + 30)
        return modes(simulate(case, "forecast"))

    assert run(14, 4) == [Mode.ON_DEMAND]
    found = re.search("saves every 4h,.* A save every (.*), or a deadline (.*) later", log.text)
    every, later = (parse_duration("", text).total_seconds() / HOUR for text in found.groups())
    assert run(14, every - 0.02) == run(14 + later + 0.02, 4) == [Mode.SPOT]


@pytest.mark.parametrize("seed", range(30))
def test_the_length_in_the_log_is_on_time_wherever_the_preemptions_fall(seed, log):
    random = Random(seed)
    work, every = random.uniform(4, 10), random.choice([0.5, 1, 1.5])
    facts = {"work": work, "window": work * random.uniform(1.2, 1.5), "every": every}
    facts["checkpoint_interval_seconds"] = random.choice([None, every * HOUR])
    simulate(job(zones(ALWAYS), **facts), "on-demand")
    [text] = re.findall("guaranteed for up to (.*?) of work", log.text)
    length = parse_duration("", text).total_seconds() / HOUR / work
    assert length > 1.03
    counts = []
    while len(counts) < len(ALWAYS):  # Each machine is lost just before one of its saves.
        counts += [1] * int(random.randint(1, 3) * every * HOUR / TICK + 1) + [0]
    case = job(zones(tuple(counts)), **facts, length=length, on_stop=seed % 2 == 0)
    assert simulate(case, "forecast").deadline_met


@pytest.mark.parametrize("seed", range(30))
def test_spot_that_never_lasts_to_a_save_costs_at_most_a_tenth_more_than_on_demand(seed):
    random = Random(seed)
    work, price = random.uniform(8, 16), random.uniform(0.6, 1.4)
    every = random.uniform(0.3, 0.04 * work * 4 / price - 0.25)
    counts = []
    while len(counts) < len(ALWAYS):
        counts += [1] * random.randint(1, int(every * HOUR / TICK)) + [0]
    length = random.uniform(0.85, 1.15)
    case = job(zones(tuple(counts), spot=price), work, 4 * work, every, length=length)
    report = simulate(case, "forecast")
    assert 1 < report.cost_usd / report.on_demand_cost_usd <= 1.10
    assert report.deadline_met


@pytest.mark.parametrize("every", [1, 2.5])
def test_a_machine_is_left_by_choice_only_just_after_a_save(every):
    # The cheap zone opens half an hour into an interval.
    cheap = (0,) * int((every + 0.6) * HOUR / TICK) + ALWAYS
    case = job(zones(cheap, ALWAYS, step=1.5), 14, 2 * every + 17.5, every)
    first, second = simulate(case, "forecast").stints
    assert (first.zone, second.zone) == ("z1", "z0")
    assert first.to_seconds - first.saves_seconds[-1] <= 2 * (120 + 60)


@pytest.mark.parametrize("poll", [30, 120])
@pytest.mark.parametrize(
    ("count", "per_region", "refusal"), [(12, 1, 20), (20, 1, 20), (20, 3, 20), (45, 3, 45)]
)
def test_the_dearest_of_many_zones_is_found_in_minutes(count, per_region, refusal, poll):
    market = zones(*[(0,)] * (count - 1), ALWAYS, step=0.1 / count, per_region=per_region)
    case = job(market, 10, 15, 1, refusal_seconds=refusal, poll_seconds=poll)
    [stint] = simulate(case, "forecast").stints
    assert (stint.zone, stint.mode) == (f"z{count - 1}", Mode.SPOT)
    assert stint.from_seconds <= 8 * refusal


@pytest.mark.parametrize(("count", "dearest", "window"), [(20, 3, 15), (60, 2, 13), (30, 1.5, 24)])
def test_every_cheaper_offer_is_tried_before_on_demand(count, dearest, window):
    market = zones(*[(0,)] * (count - 1), ALWAYS, step=(dearest - 1) / (count - 1), per_region=3)
    report = simulate(job(market, 10, window, 1, refusal_seconds=30), "forecast")
    assert (modes(report), report.deadline_met) == ([Mode.SPOT], True)


def test_a_job_that_reports_its_progress_waits_longer_for_spot_if_it_proves_short():
    market = zones((1,) * 40 + (0,) * 70 + ALWAYS)
    silent, reporting = (
        simulate(job(market, 10, 15, 0.5, length=0.7, reports_progress=reports), "forecast")
        for reports in (False, True)
    )
    assert reporting.deadline_met
    assert reporting.cost_usd < 0.8 * silent.cost_usd
