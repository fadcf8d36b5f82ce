import re
from html.parser import HTMLParser

import pytest

from airflow_skynomad.page.picture import Picture
from airflow_skynomad.page.render import overview_page, run_page
from airflow_skynomad.page.totals import Totals, add_up
from airflow_skynomad.page.view import Summary
from tests.fakes.pages import views
from tests.fakes.simulated import HOUR, Market, Workload

MARKUP = '"><img src=//elsewhere onerror=alert(1)>'


@pytest.fixture(scope="module")
def moved():
    return views()


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)
        self.text = re.sub(r"\s+", " ", self.text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {name for name, _ in attributes}

    def handle_data(self, data):
        self.text += f" {data}"


def summary(state="succeeded", **fields):
    has_ended = state != "running"
    usual = {"started_at": 0, "deadline_at": 100, "finished_at": None, "cost_usd": 1}
    usual |= {"on_demand_usd": 4, "preemptions": 1, "migrations": 0}
    return Summary(state=state, has_ended=has_ended, **usual | fields)


def test_view_tells_of_the_preemption_and_the_move(moved):
    west, east = moved[-1].stints
    assert (west.zone, west.ending, east.zone) == ("west-a", "preempted", "east-a")
    assert (west.usd, east.usd) == (pytest.approx(4, abs=0.1), pytest.approx(12.4, abs=0.4))
    # Ten hours and a cold start of six minutes, at $10.
    assert moved[-1].summary.on_demand_usd == pytest.approx(101, abs=0.5)
    assert list(Picture(moved[-1]).lanes) == ["west-a", "east-a", "north-a"]


def test_kinds_of_cost_add_up_while_a_machine_runs(moved):
    for view in moved:
        assert sum(view.costs.model_dump().values()) == pytest.approx(view.summary.cost_usd)
    assert moved[2].costs.cold_start_usd == pytest.approx(0.1, abs=0.01)


def test_no_saving_is_claimed_before_any_work(moved):
    assert moved[0].summary.saved_usd is None
    assert "nothing to compare with" in run_page(moved[0])


def test_safety_net_rises_from_the_latest_safe_start_to_the_deadline(moved):
    view = moved[-1].model_copy(update={"work_seconds": 10 * HOUR, "reserve_seconds": HOUR})
    picture = Picture(view)
    corners = picture.safety_net.split()
    assert corners[0] == f"{picture.x(4 * HOUR)},{picture.floor:.1f}"
    assert corners[2] == f"{picture.x(14 * HOUR)},{picture.top:.1f}"


def test_a_distant_deadline_does_not_squeeze_the_story():
    view = views(deadline_hours=200)[-1]
    assert Picture(view).x(view.as_of) > 0.9 * Picture.right
    assert "off the chart" in run_page(view)


def test_late_job_on_demand_admits_to_both():
    view = views([Market("west-a", up=())], deadline_hours=8)[-1]
    text = Parsed(run_page(view)).text
    assert re.search(r"Deadline missed 2h \dm late", text)
    assert "safety net" in text


def test_failed_job_shows_why_but_not_its_command_or_output():
    view = views(workload=Workload(seconds=HOUR, exit_code=3))[-1]
    text = Parsed(run_page(view)).text
    assert "code 3" in text
    assert "the job did not finish" in text
    assert "\n" not in view.message
    assert not {"program", "command", "env", "secrets"} & view.model_dump().keys()


def test_users_text_stays_text_and_nothing_is_loaded(moved):
    stored = moved[-1].model_dump(mode="json")
    for field in ("dag_id", "run_id", "task_id", "policy", "output_url", "deadline_source"):
        stored[field] = MARKUP
    for each in [*stored["stints"], *stored["probes"], *stored["turns"][0]["candidates"]]:
        each["zone"] = MARKUP
    stored["turns"][0]["reason"] = MARKUP

    run = Parsed(run_page(type(moved[-1]).model_validate(stored)))
    overview = Parsed(overview_page({MARKUP: [summary()]}, 30))

    for page in (run, overview):
        assert MARKUP in page.text
        assert not page.tags & {"img", "link", "iframe"}
        assert not page.attributes & {"src", "onerror", "style", "data-live"}


def test_totals_count_every_dollar_and_only_deadlines_that_were_decided():
    jobs = [
        summary(finished_at=90),
        summary(finished_at=110, cost_usd=5),
        summary("late", on_demand_usd=None),
        summary("failed"),
        summary("running"),
    ]
    assert add_up(jobs) == Totals(
        jobs=5, running=1, met=1, missed=2, stopped=1, cost_usd=9, saved_usd=8, preemptions=5
    )
    assert "Saved $8.00 47% less than on-demand" in Parsed(overview_page({"a": jobs}, 7)).text
