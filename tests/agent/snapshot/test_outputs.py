"""Tests what counts as saved work for a job that resumes by skipping the outputs that exist."""

import pytest

from airflow_skynomad.agent.protocol import Program, Stage
from airflow_skynomad.agent.snapshot.instants import Ending
from tests.agent.snapshot.folder import Folder, longest_gap, parts


@pytest.mark.parametrize("name", ["{}.npy", "part-{}.jsonl", "{}/rows.csv", "text-{}.txt"])
@pytest.mark.parametrize("seconds", [3, 100])
def test_finished_outputs_count_whatever_their_format(name, seconds):
    folder = Folder(counts_outputs=True)
    for number in range(400 // seconds):
        folder.write(path := name.format(number), keep_open=True)
        for _ in range(seconds - 1):
            folder.look()
            folder.append(path)
        folder.open.clear()
        folder.look()
    assert longest_gap(folder) <= max(72, seconds + 61)


def test_a_snapshot_waits_until_no_table_is_half_written():
    folder = Folder(counts_outputs=True)
    folder.write("a.csv")
    folder.write("b.csv", keep_open=True)
    folder.look(5)
    folder.open.clear()
    folder.look()
    assert (folder.times, folder.clean) == ([6], [True])


@pytest.mark.parametrize(
    ("restored", "name", "counts_outputs"),
    [([], "part-{}.csv", False), ([], "metrics-{}.csv", True), (parts(1), "eval-{}.csv", True)],
    ids=["in a checkpoint folder", "measurements", "beside a trainer's saves"],
)
def test_other_tables_are_no_saved_work(restored, name, counts_outputs):
    folder = Folder(restored, counts_outputs=counts_outputs)
    for number in range(10):
        folder.write(name.format(number))
        folder.look(10)
    assert folder.saves == []


@pytest.mark.parametrize("keep_open", [False, True])
def test_a_table_that_only_grows_is_no_saved_work(keep_open):
    folder = Folder(["results.csv"], counts_outputs=True)
    folder.open = {"results.csv"} if keep_open else set()
    for _ in range(100):
        folder.append("results.csv")
        folder.look()
    folder.end(Ending.DIED)
    assert folder.saves == []


@pytest.mark.parametrize(("restored", "times"), [([], [1, 2, 3]), (["model.pt"], [])])
def test_a_growing_table_is_saved_work_if_a_job_without_other_saves_commits_it(restored, times):
    folder = Folder(restored)
    for _ in range(3):
        folder.append("results.jsonl")
        folder.commit()
        folder.look()
    assert folder.times == times


def test_a_real_job_has_its_outputs_counted_restored_and_delivered(machine, tmp_path):
    command = f"""
        for name in a b c; do
            [ -e out/$name.jsonl ] && continue
            [ $name != c -o -e {tmp_path}/go ] || sleep 120
            sleep 0.3; echo $name > "$SKYNOMAD_OUTPUT_DIR/$name.jsonl"; echo made $name
        done
    """
    program = Program(("bash", "-c", command), checkpoint_dir="out", output_dir="out")
    first = machine().run(program).until_said("made b")
    first.stop()
    assert first.checkpoints[0].work_seconds >= 0.5
    (tmp_path / "go").touch()
    second = machine().run(program, restore=first.checkpoints[0])
    assert second.end().stage is Stage.SUCCEEDED
    assert "made b" not in second.log
    assert second.results == {"a.jsonl": b"a\n", "b.jsonl": b"b\n", "c.jsonl": b"c\n"}
