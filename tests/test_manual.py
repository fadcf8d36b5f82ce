"""The manual's snippets run, its links lead somewhere, and the commands that it names exist."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG

from airflow_skynomad import SkyNomadOperator
from airflow_skynomad.cli import COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def run_in_a_dag(snippet):
    with DAG("manual", schedule="@daily") as dag:
        names = {name: EmptyOperator(task_id=name) for name in ("extract", "publish")}
        exec(snippet, names | {"IMAGE": "acme/train:1", "ROLE": "arn:aws:iam::1:role/train"})
    return dag


def test_the_readmes_snippet_makes_the_dag_that_it_shows():
    [snippet] = snippets(ROOT / "README.md")
    task = run_in_a_dag(snippet).get_task("finetune")
    assert isinstance(task, SkyNomadOperator)
    assert (task.upstream_task_ids, task.downstream_task_ids) == ({"extract"}, {"publish"})


def test_the_readmes_job_installs_what_it_imports_and_is_given_the_flags_it_has():
    [snippet] = snippets(ROOT / "README.md")
    task = run_in_a_dag(snippet).get_task("finetune")
    _, script, *words = task.command.split()
    source = (ROOT / "dags_examples" / task.workdir / script).read_text()
    imported = set(re.findall(r"^(?:from|import) (\w+)", source, re.M)) - sys.stdlib_module_names
    assert imported | {"torch", "accelerate"} <= set(task.setup.split())
    assert words[::2] == re.findall(r'add_argument\("(.*?)"', source)


def test_the_cluster_guides_example_parses():
    task = run_in_a_dag(snippets(ROOT / "docs/guides/kubernetes.md")[0]).get_task("train")
    assert [place.kind for place in task.placements] == ["kubernetes", "aws"]


def test_each_before_and_after_makes_its_task():
    tasks = [
        run_in_a_dag(each).get_task("train") for each in snippets(ROOT / "docs/guides/migrating.md")
    ]
    assert [isinstance(task, SkyNomadOperator) for task in tasks] == [False, True] * 3


def test_the_first_task_of_the_guide_parses():
    [snippet] = snippets(ROOT / "docs/guides/adding.md")
    assert isinstance(run_in_a_dag(snippet).get_task("train"), SkyNomadOperator)


def test_the_batch_guides_first_example_parses():
    snippet = snippets(ROOT / "docs/guides/batches.md")[0].replace(
        "publish(embed.output)", "publish"
    )
    assert run_in_a_dag(snippet).get_task("embed.collect").downstream_task_ids == {"publish"}


def test_the_shell_recipe_marks_only_the_files_that_its_tool_finished(tmp_path):
    guide = (ROOT / "docs/guides/batches.md").read_text()
    [recipe] = re.findall(r"^while IFS.*", guide, re.M)
    (first := tmp_path / "a b$c.txt").write_text("text")
    (tmp_path / "files").write_text(f"{first}\n{tmp_path}/absent\n{first}\n")
    places = {"FILES": "files", "DONE_FILE": "done", "OUTPUT_DIR": "."}
    env = os.environ | {f"SKYNOMAD_{name}": path for name, path in places.items()}
    ran = subprocess.run(["bash", "-c", recipe.replace("tool", "cat")], env=env, cwd=tmp_path)
    assert (ran.returncode, (tmp_path / "done").read_text()) == (1, f"{first}\n")
    assert (tmp_path / "a b$c.txt.out").read_text() == "text"


def test_the_way_in_is_short():
    pages = ["README.md", "docs/guides/adding.md", "docs/guides/jobs.md"]
    assert sum(len((ROOT / page).read_text().split()) for page in pages) <= 2200


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_commands_exist(page):
    text, broken = page.read_text(), []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    paths = re.findall(r"[`\" ]((?:tests|benchmarks|chaos|demo)/[\w/]+\.py)", text)
    broken += [path for path in paths if not (ROOT / path).exists()]
    rules = re.findall(r"^(\w[\w -]*):(?!=)", (ROOT / "Makefile").read_text(), re.MULTILINE)
    targets = " ".join(rules).split()
    for command, known in [("make", targets), ("skynomad", COMMANDS)]:
        named = re.findall(rf"(?:`|^){command} ([a-z][\w-]*)(?=`| -| [A-Z]|$| +#)", text, re.M)
        broken += [f"{command} {name}" for name in named if name not in known]
    assert broken == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)}" not in readme] == []


def test_the_batch_example_resumes_from_its_index(tmp_path):
    names = ["INPUT_DIR", "CHECKPOINT_DIR", "OUTPUT_DIR"]
    for name in [*names, "INPUT_DIR/texts"]:
        (tmp_path / name).mkdir()
    for name in "ab":
        (tmp_path / "INPUT_DIR/texts" / name).write_text("to be or not to be\nété\n")
    (tmp_path / "CHECKPOINT_DIR/index").write_text("1")
    env = {f"SKYNOMAD_{name}": str(tmp_path / name) for name in [*names, "PROGRESS_FILE"]}
    subprocess.run(
        [sys.executable, ROOT / "dags_examples/jobs/score/score.py"], env=env, check=True
    )
    outputs = {path.name: path.read_text() for path in (tmp_path / "OUTPUT_DIR").iterdir()}
    assert outputs == {"b": "0.667\n1.000\n"}
