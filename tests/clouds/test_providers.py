"""Finding clouds through entry points. `tests/outside_cloud` installs a real package."""

import sys

import pytest

from airflow_skynomad import Local
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.placements import kinds, placement_from_dict


@pytest.fixture
def install(tmp_path, monkeypatch):
    def forget():
        for cached in (kinds._entry_points, kinds.provider_of, kinds.providers):
            cached.cache_clear()

    def install(entry):
        (folder := tmp_path / "acme-1.dist-info").mkdir()
        (folder / "METADATA").write_text("Name: acme\nVersion: 1\n")
        (folder / "entry_points.txt").write_text(f"[{kinds.GROUP}]\n{entry}\n")
        monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
        forget()

    yield install
    forget()


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("no_such_module:Provider", "No module named 'no_such_module'"),
        ("airflow_skynomad.clouds.local.provider:LocalProvider", "its placement's kind is 'local'"),
    ],
)
def test_a_broken_provider_fails_only_its_own_placements(install, target, cause, tmp_path):
    install(f"acme = {target}")
    assert list(kinds.providers()) == ["aws", "gcp", "kubernetes", "local"]
    assert placement_from_dict(Local(tmp_path).to_dict()) == Local(tmp_path)
    with pytest.raises(BadArgument, match=cause):
        placement_from_dict({"kind": "acme"})


def test_a_stored_placement_whose_package_is_missing_says_what_to_install():
    with pytest.raises(BadArgument, match="Install or upgrade that cloud's package"):
        placement_from_dict({"kind": "acme"})
