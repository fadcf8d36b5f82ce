"""Tests how outputs are matched to input files by name, and how a shard's records are encoded."""

import pytest

from airflow_skynomad.agent.shard.owners import Owners
from airflow_skynomad.agent.shard.records import pack, unpack, with_suffix

FILES = ["a.txt", "a_1.txt", "mon/b.csv", "tue/b.csv", "7.jpg", "x.tar.gz", "json.txt", "é f.wav"]


@pytest.mark.parametrize(
    ("output", "owner"),
    [
        ("a.npy", "a.txt"),
        ("a.txt.out", "a.txt"),
        ("vectors/emb_a.npy", "a.txt"),
        ("a/page-3.png", "a.txt"),
        ("a_1.npy", "a_1.txt"),
        ("tue/b.npy", "tue/b.csv"),
        ("out/mon/b.csv.npy", "mon/b.csv"),
        ("7.png", "7.jpg"),
        ("x.npy", "x.tar.gz"),
        ("é f.srt", "é f.wav"),
        ("b.npy", None),
        ("part-7.parquet", None),
        ("results.json", None),
        ("ab.npy", None),
    ],
)
def test_an_output_belongs_to_the_one_file_that_it_is_named_after(output, owner):
    found = Owners({path: index for index, path in enumerate(FILES)}).of(output)
    assert (None if found is None else FILES[found]) == owner


@pytest.mark.parametrize("indexes", [set(), {0}, {3, 49_999}, set(range(50_000)) - {7}])
def test_indexes_are_packed_into_a_short_text(indexes):
    assert (unpack(pack(indexes)), len(pack(indexes)) < 200) == (indexes, True)


def test_a_suffix_keeps_the_extensions():
    names = ["a.b/c.json.gz", "plain", ".hidden"]
    assert [with_suffix(name, "x") for name in names] == ["a.b/c-x.json.gz", "plain-x", ".hidden-x"]
