"""The manual's table of frameworks gives the versions and the lines that are tested."""

import re
from pathlib import Path

from tests.slow.test_frameworks import JOBS

SLOW = Path(__file__).parent
PAGE = SLOW.parents[1] / "docs/reference/snapshots.md"
ROWS = {
    found[1]: line.split(" | ")
    for line in PAGE.read_text().splitlines()
    if (found := re.match(r"\| \[.*?/jobs/(\w+)\.py\)", line))
}


def test_the_table_has_a_row_for_each_job():
    assert ROWS.keys() == {job.arguments.split()[0] for job in JOBS.values()}


def test_each_row_gives_the_pinned_version_and_lines_of_its_job():
    pins = re.findall(r"^([\w-]+)==([\d.]+)", (SLOW / "requirements.txt").read_text(), re.M)
    for module, (_, version, saves, resumes, _) in ROWS.items():
        assert set(re.findall(r"`(.*?)` (\S+)", version)) <= set(pins)
        code = (SLOW / f"jobs/{module}.py").read_text()
        assert [line for line in re.findall("`(.*?)`", saves + resumes) if line not in code] == []
