"""A simulated job whose page can be worked out by hand."""

from airflow_skynomad.page.from_journal import view_of
from airflow_skynomad.scheduler import api
from airflow_skynomad.simulation.clock import run_virtually
from tests.fakes.simulated import Market, SimulatedCloud

# Ten hours of work: until hour 4 in the west at $1, and the rest in the east at $2.
MOVED = [Market("west-a", 1.0, up=((0, 4),)), Market("east-a", 2.0), Market("north-a", 3.0, up=())]


def views(markets=MOVED, workload=None, **spec):
    """One for each half hour and one for the end, each through JSON as an XCom is."""
    cloud, seen = SimulatedCloud(markets, workload), []

    async def look(journal):
        if journal.is_done or not seen or journal.written_at > seen[-1].as_of + 1800:
            view = view_of(journal)
            seen.append(type(view).model_validate(view.model_dump(mode="json")))

    async def run():
        await api.drive(cloud.world(), await cloud.submit(**spec), cloud.policy, look)

    run_virtually(run())
    return seen
