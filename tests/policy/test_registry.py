import pytest

from airflow_skynomad.errors import BadArgument
from airflow_skynomad.policy.paper.policy import Paper
from airflow_skynomad.policy.registry import load_policy


def test_the_paper_policy_loads_by_name():
    assert load_policy("paper") == Paper()


def test_a_misspelt_policy_gets_a_suggestion():
    with pytest.raises(BadArgument, match="Did you mean 'paper'"):
        load_policy("papre")
