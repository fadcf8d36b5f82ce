"""Tests forecasts from real tqdm bars on a virtual clock, for a job expected to take 1,000 s."""

from pathlib import Path

import pytest
import tqdm.std

from airflow_skynomad.agent.printed.bars import Bars
from airflow_skynomad.agent.printed.lines import Lines
from airflow_skynomad.agent.run.progress import Progress
from airflow_skynomad.checkpoints.head import Checkpoint


class Script:
    """A fake job with its own clock, whose stderr is read as the agent would read it."""

    encoding = "utf-8"

    def __init__(self, restored, speed):
        self.now = 0.0
        self.totals = []
        """The total work that the forecast implied after each step that had a forecast."""
        self._lines = Lines()
        self._progress = Progress(Path("unused"), restored, 0.0, speed)
        earlier = restored.work_seconds / restored.fraction if restored else 0
        self._bars = Bars(1000, self._progress.work_seconds, speed, earlier)

    def write(self, text):
        self._lines.feed(self.now, text.encode())
        for reading in self._bars.read(self._lines.take()):
            self._progress.note_printed(reading)

    def flush(self):
        pass

    def bar(self, *steps, **options):
        return tqdm.tqdm(*steps, file=self, **options)

    def work(self, seconds):
        self.now += seconds
        if self.fraction:
            self.totals.append(self._progress.work_seconds(self.now) / self.fraction)

    def loop(self, steps, seconds, **options):
        for _ in self.bar(range(steps), **options):
            self.work(seconds)

    @property
    def fraction(self):
        return self._progress.fraction(self.now)

    def always_said(self, seconds, within=0.02, after=0):
        return min(self.totals[after:]) >= seconds * (1 - within) and max(
            self.totals[after:]
        ) <= seconds * (1 + within)


@pytest.fixture
def script(monkeypatch):
    def new(restored=None, speed=1.0):
        made = Script(restored, speed)
        monkeypatch.setattr(tqdm.std, "time", lambda: made.now)
        monkeypatch.setattr(tqdm.tqdm, "monitor_interval", 0)
        return made

    return new


@pytest.mark.parametrize("options", [{}, {"colour": "green"}, {"unit_scale": True}])
def test_a_long_bar_shows_an_overrun_after_its_first_moments(script, options):
    job = script()
    job.loop(2000, 2, **options)
    assert job.always_said(4000)
    assert len(job.totals) == pytest.approx(2000 - 25, abs=6)
    assert job.fraction is None


def test_downloads_shards_and_bars_for_each_epoch_report_nothing(script):
    job = script()
    job.loop(100, 1, unit="B", unit_scale=True, desc="model.safetensors")
    job.loop(4, 20, desc="Loading checkpoint shards")
    for epoch in range(8):
        job.loop(100, 2, desc=f"Epoch {epoch}")
    assert job.totals == []


def test_a_bar_never_shortens_the_work_since_more_may_follow_it(script):
    job = script()
    job.loop(700, 1)
    assert job.always_said(1000, within=1e-9)
    job.work(100)
    assert job.fraction is None


def test_short_bars_do_not_count_once_the_expected_work_is_used_up(script):
    job = script()
    job.work(1200)
    job.loop(80, 1)
    assert job.totals == []


@pytest.mark.parametrize("steps", [10, 50])
def test_of_nested_bars_the_outer_counts_also_between_its_draws(script, steps):
    job = script()
    for _ in job.bar(range(10)):
        for step in job.bar(range(steps), leave=False):
            job.work(200 / steps)
            if step == steps // 2:
                tqdm.tqdm.write("a line that redraws both bars", file=job)
    assert job.always_said(2000, within=0.06)
    assert len(job.totals) >= 9 * steps - 1


def test_pauses_for_evaluation_are_part_of_the_pace(script):
    job = script()
    for step in (bar := job.bar(range(2000))):
        bar.set_description(f"loss {1 / (step + 1):.4f}")
        job.work(1)
        if step % 100 == 50:
            job.loop(25, 2, leave=False)
    assert job.always_said(3000, within=0.15, after=400)


@pytest.mark.parametrize("how", ["from zero", "initial", "jump"])
def test_a_resumed_bar_gives_the_fraction_of_the_whole_job(script, how):
    """Half of 2,000 seconds is done, and this machine is twice as fast."""
    job = script(Checkpoint((), 0, 1000.0, 0.5), speed=2)
    bar = job.bar(total=500 if how == "from zero" else 1000, initial=500 * (how == "initial"))
    for step in range(250):
        job.work(1)
        bar.update(1 + 500 * (how == "jump" and step == 0))
        if job.now - bar.last_print_t >= 10:
            bar.miniters = 1  # As tqdm's monitor thread does, when a jump has silenced a bar.
    assert job.fraction == pytest.approx(0.75, abs=0.005)
    assert job.always_said(2000, after=40)  # Until the bar counts, the restored fraction stands.
    assert min(job.totals) >= 1999


def test_a_bar_for_loading_does_not_end_a_resumed_job_that_has_overrun(script):
    job = script(Checkpoint((), 0, 1500.0, 0.5))
    job.loop(20, 10)
    assert job.fraction == 0.5


def test_a_bar_that_was_left_unfinished_gives_way_to_the_next(script):
    job = script()
    for step in job.bar(range(100_000)):
        job.work(1)
        if step == 100:
            break
    job.loop(1900, 1)
    assert job.always_said(2001, after=-1500)
