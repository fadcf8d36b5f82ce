"""A managed Airflow lets no package move its pins."""

import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.packaging.installs import CHECKOUT, uv
from tests.versions.releases import MANAGED, NEWEST, NOT_PUBLISHED

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
INSTALLED = [*PROJECT["dependencies"], *EXTRAS["amazon"], *EXTRAS["google"], *EXTRAS["kubernetes"]]


def test_package_and_the_clouds_extras_install_without_changing_a_pin(release, install):
    pins, versions = release.pins(), install.versions()

    pinned = {name: Version(version) for name, version in versions.items() if name in pins}

    assert pinned == {name: pins[name] for name in pinned}
    assert {canonicalize_name(Requirement(text).name) for text in INSTALLED} <= set(pinned)
    assert install.run("python", "--version").startswith(f"Python {release.python}.")
    uv("pip", "check", "--python", install.python)


@pytest.mark.skipif(not MANAGED, reason=NOT_PUBLISHED)
def test_each_floor_is_a_version_that_is_tested():
    tested = {pin for release in MANAGED + NEWEST for pin in release.pins().items()}

    untested = []
    for text in PROJECT["dependencies"] + [text for extra in EXTRAS.values() for text in extra]:
        needed = Requirement(text)
        floors = [Version(each.version) for each in needed.specifier if each.operator == ">="]
        if not any((canonicalize_name(needed.name), floor) in tested for floor in floors):
            untested.append(text)

    assert untested == []
