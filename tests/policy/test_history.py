from airflow_skynomad.policy.history import MAX_SPANS, Seen, Span
from tests.policy.situations import spans


def test_equal_observations_share_a_span():
    assert spans("0+ 2+ 4+ 6-") == (Span(Seen.AVAILABLE, 0, 4), Span(Seen.UNAVAILABLE, 6, 6))


def test_late_news_does_not_turn_time_back():
    assert spans("0+ 4+ 3-")[-1] == Span(Seen.UNAVAILABLE, 4, 4)


def test_the_oldest_spans_are_dropped():
    history = spans(" ".join(f"{hour}{'+-'[hour % 2]}" for hour in range(MAX_SPANS + 7)))
    assert (len(history), history[0].first_hours) == (MAX_SPANS, 7)
