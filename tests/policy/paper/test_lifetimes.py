import math

import numpy as np
import pytest
from scipy import integrate, stats

from airflow_skynomad.policy.paper.lifetimes import (
    expected_lifetime_hours,
    nelson_aalen,
    virtual_age_hours,
    virtual_lifetimes,
    volatility_ratio,
)
from tests.policy.situations import situation, spans, spot, zone


def predicted(observations, now):
    history = {zone("east-a"): spans(observations)}
    shown = situation([spot("east-a", 1)], now=now, history=history)
    return expected_lifetime_hours(shown, zone("east-a"))


def preempted(*hours):
    return tuple((lived, True) for lived in hours)


def test_a_life_ends_in_a_preemption_or_is_censored_when_we_leave():
    history = spans("0- 2+ 4+ 5- 7- 8+ 9.5x 10- 12+ 14+")
    assert virtual_lifetimes(history) == ((3, True), (1.5, False))


@pytest.mark.parametrize(
    ("observations", "age"), [("0- 2+ 4+ 6+", 6), ("0+ 6-", 0), ("0+ 6x", 0), ("", 0)]
)
def test_age_counts_from_the_start_of_the_current_life(observations, age):
    assert virtual_age_hours(spans(observations), now_hours=8) == age


def test_censored_lives_are_at_risk_but_are_no_preemptions():
    survival = nelson_aalen([*preempted(1, 2, 2, 5), (2, False), (3, False)])
    hazards = [survival.cumulative_hazard(hours) for hours in (0.9, 1, 2, 4.9, 5)]
    assert hazards == pytest.approx([0, 1 / 6, 1 / 6 + 2 / 5, 1 / 6 + 2 / 5, 1 / 6 + 2 / 5 + 1])


@pytest.mark.parametrize("seed", range(3))
def test_survival_agrees_with_scipy_on_censored_samples(seed):
    rng = np.random.default_rng(seed)
    lives, leaves = 6 * rng.weibull(0.7, 400), rng.exponential(15, 400)
    hours, is_censored = np.minimum(lives, leaves), leaves < lives
    kaplan_meier = stats.ecdf(stats.CensoredData.right_censored(hours, is_censored)).sf
    survival = nelson_aalen(list(zip(hours, ~is_censored, strict=True)))

    # Kaplan-Meier's steps give the hazard exactly: h = 1 - S(l) / S(just before l).
    before = np.append(1, kaplan_meier.probabilities[:-1])
    hazards = np.cumsum(1 - kaplan_meier.probabilities / before)
    assert [survival.cumulative_hazard(h) for h in kaplan_meier.quantiles] == pytest.approx(hazards)
    for age in (0.5, 2, 6, 12):
        ours = math.exp(-survival.cumulative_hazard(age))
        assert ours == pytest.approx(kaplan_meier.evaluate(age), abs=0.005)


def test_remaining_life_is_the_area_under_the_steps_and_the_tail():
    # S is 1 until 1 h, exp(-1/2) until 3 h, then exp(-3/2) times the prior's 4 + 3 hours.
    survival = nelson_aalen(preempted(1, 3))
    assert survival.remaining_hours(0) == pytest.approx(1 + 2 * math.exp(-0.5) + 7 * math.exp(-1.5))
    assert survival.remaining_hours(2) == pytest.approx(1 + 7 * math.exp(-1))


@pytest.mark.parametrize(("age", "volatility"), [(0, 1), (0.7, 2.5), (4, 1.3), (30, 3)])
def test_remaining_life_agrees_with_numerical_integration(age, volatility):
    survival = nelson_aalen([*preempted(0.5, 1, 6), (2, False), (9, False)])

    def surviving(hours):
        hazard = survival.cumulative_hazard(hours) - survival.cumulative_hazard(age)
        return math.exp(-volatility * hazard)

    body, _ = integrate.quad(surviving, age, 40, points=[p for p in (0.5, 1, 6, 9) if p > age])
    tail, _ = integrate.quad(surviving, 40, math.inf)
    assert survival.remaining_hours(age, volatility) == pytest.approx(body + tail)


def test_without_history_an_older_machine_is_expected_to_last_longer():
    assert predicted("", now=0) == 4
    assert predicted("0+ 10+", now=10) == 14


def test_leaving_a_zone_does_not_count_against_it():
    assert predicted("0+ 1x 2+ 3x", now=4) == 1 + 5
    assert predicted("0+ 1- 2+ 3-", now=4) == pytest.approx(1 + 5 / math.e)


def test_a_machine_lost_at_once_leaves_a_finite_prediction():
    assert predicted("0+ 0- 0+ 0-", now=0) == 4


def test_a_burst_of_preemptions_is_volatile():
    # Each short life had a hazard of 3/12: three preemptions came where 0.75, raised to the least
    # exposure of 1, were expected.
    assert volatility_ratio(preempted(*[8] * 9, 0.5, 0.5, 0.5), age_hours=0) == 3


def test_one_early_loss_is_only_mildly_volatile():
    # Its own window would give 1 / 0.25. With the life before, it is 2 / (0.25 + 1.25).
    assert volatility_ratio(preempted(8, 8, 8, 0.01), age_hours=0) == pytest.approx(4 / 3)


def test_a_burst_fades_as_the_current_machine_survives():
    lifetimes = preempted(*[8] * 9, 0.5, 0.5, 0.5)
    assert volatility_ratio(lifetimes, age_hours=8) == pytest.approx(3 / (0.75 + 1.25))


@pytest.mark.parametrize("hours", [(), (8, 8, 8, 8), (0.5, 0.5, 0.5, *[8] * 9)])
def test_calm_and_an_old_burst_are_not_volatile(hours):
    assert volatility_ratio(preempted(*hours), age_hours=0) == pytest.approx(1)


def test_a_recent_burst_shortens_the_prediction_and_an_old_one_does_not():
    def after(*hours):
        lives = (f"{10 * n}+ {10 * n + lived}-" for n, lived in enumerate(hours))
        return predicted(" ".join(lives), now=200)

    old, recent = after(0.5, 0.5, 0.5, *[8] * 9), after(*[8] * 9, 0.5, 0.5, 0.5)
    assert old == pytest.approx(0.5 + 7.5 * math.exp(-0.25) + 12 * math.exp(-1.25))
    assert recent == pytest.approx(0.5 + 7.5 * math.exp(-0.75) + 12 / 5 * math.exp(-3.75))
