"""The pinned packages, which a site's box installs too."""

from importlib.metadata import distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

DEBIAN_12_PYTHON = "3.11.2"


def test_every_pin_installs_on_debian_12():
    lines = (Path(__file__).parents[1] / "constraints.txt").read_text().split()
    pins = {canonicalize_name(one.name): one.specifier for one in map(Requirement, lines)}
    needs = {
        one.name: SpecifierSet(one.metadata.get("Requires-Python") or "")
        for one in distributions()
        if one.version in pins.get(canonicalize_name(one.name), ())
    }
    assert needs
    assert [name for name, pythons in needs.items() if DEBIAN_12_PYTHON not in pythons] == []
