"""The pinned versions, which `make` installs on whatever Python the user has."""

import tomllib
from importlib import metadata

from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from tests.helpers import ROOT


def test_every_pin_allows_the_oldest_python_that_dpjax_does():
    """Linux distributions keep an early patch release for years. If `make constraints` breaks this, lower that pin."""
    oldest = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"].removeprefix(">=")
    lines = (ROOT / "constraints.txt").read_text().splitlines()[1:]
    pins = {(canonicalize_name(name), version) for name, version in (line.split("==") for line in lines)}
    needs = {
        each.name: SpecifierSet(each.metadata.get("Requires-Python", ""))
        for each in metadata.distributions()
        if (canonicalize_name(each.name), each.version) in pins
    }
    assert needs
    assert [name for name, allowed in needs.items() if oldest not in allowed] == []
