from airflow_skynomad.markets.market import ZoneTrace
from airflow_skynomad.simulation.experiments import Design, Experiment, points
from airflow_skynomad.simulation.optimal import grid_of
from airflow_skynomad.simulation.sweep import Sweep

DESIGN = Design(
    work_seconds=2000,
    deadline_ratio=1.5,
    cold_start_seconds=360,
    checkpoint_gb=50,
    num_zones=2,
    num_nodes=1,
    jobs=3,
    deadline_ratios=[1, 2],
    zone_counts=[1, 2, 8, 9],
    checkpoint_sizes_gb=[50, 4000],
)
# A hundred ticks, of which so many have capacity.
MARKET = {
    name: ZoneTrace(name, name[:-1], "aws", 195, 4.0, (1,) * up + (0,) * (100 - up), ((0, 1.0),))
    for name, up in {"eu-west-1a": 70, "us-east-1a": 60, "us-west-2a": 90, "moon-1a": 10}.items()
}


def plan(*experiments):
    return list(points({"first": MARKET, "second": MARKET}, experiments, DESIGN))


def zones(experiment):
    return {point.value: list(point.cases[0].market) for point in plan(experiment)}


def test_zones_are_added_in_order_of_availability_until_there_are_no_more():
    assert zones(Experiment.REGIONS) == {
        1: ["us-west-2a"],
        2: ["us-west-2a", "eu-west-1a"],
        4: ["us-west-2a", "eu-west-1a", "us-east-1a", "moon-1a"],
    }


def test_a_region_of_no_known_continent_is_only_global():
    assert zones(Experiment.GEOGRAPHY) == {
        "North America": ["us-west-2a", "us-east-1a"],
        "Europe": ["eu-west-1a"],
        "Global": ["us-west-2a", "eu-west-1a", "us-east-1a", "moon-1a"],
    }


def test_times_are_whole_ticks_and_a_ratio_of_one_leaves_time_to_start():
    tight, loose = (point.cases[1] for point in plan(Experiment.DEADLINE))
    assert (tight.work_seconds, tight.cold_start_seconds) == (1950, 390)
    assert (tight.deadline_seconds, loose.deadline_seconds) == (2340, 3900)
    assert grid_of(tight).is_exact


def test_points_share_their_starts_and_the_longest_deadline_ends_with_the_trace():
    for point in plan(Experiment.DEADLINE, Experiment.CHECKPOINT):
        assert [case.start_seconds / 195 for case in point.cases] == [0, 40, 80]


def test_a_job_that_points_share_is_simulated_once():
    sweep = Sweep(plan(Experiment.ACCELERATORS, Experiment.CHECKPOINT), ["up", "optimal"])
    # From three starts: optimal on each trace and at 4 TB, and up in two zones of each trace.
    assert len(sweep) == 3 * (3 + 4)
