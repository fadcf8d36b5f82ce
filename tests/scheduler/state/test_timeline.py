from itertools import pairwise

from airflow_skynomad.scheduler.state.timeline import Fate, Sample, Timeline
from tests.fakes.simulated import Market, SimulatedCloud


async def test_a_turn_tells_what_became_of_each_candidate():
    markets = [Market("west-a", 1.0, up=()), Market("east-a", 2.0), Market("north-a", 3.0)]
    cloud = SimulatedCloud(markets)
    await cloud.run()
    timeline = (await cloud.journal()).timeline
    [turn] = timeline.turns
    assert [(each.zone, each.usd_per_hour, each.fate) for each in turn.candidates[:4]] == [
        ("west-a", 1.0, Fate.REFUSED),
        ("east-a", 2.0, Fate.CHOSEN),
        ("north-a", 3.0, Fate.RANKED_LOWER),
        ("west-a", 10.0, Fate.NOT_WORTH_IT),
    ]
    assert not timeline.is_at_risk


async def test_the_safety_net_marks_the_deadline_at_risk():
    cloud = SimulatedCloud([Market("west-a", up=())])
    await cloud.run(deadline_hours=11)
    assert (await cloud.journal()).timeline.is_at_risk


def test_samples_stay_few_and_span_a_job_that_runs_far_past_its_deadline():
    timeline = Timeline()
    for at in range(10_000):
        timeline.sample(Sample(at, at, at), window_seconds=5_000)
    times = [sample.at for sample in timeline.samples]
    assert (times[0], times[-1]) == (0, 9_999)
    assert len(times) <= 202
    assert max(later - earlier for earlier, later in pairwise(times)) <= 200
