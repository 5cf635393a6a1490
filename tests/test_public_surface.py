import re
import runpy
from pathlib import Path

import pytest

import simtorch

ROOT = Path(__file__).parents[1]
SCRIPT = runpy.run_path(str(ROOT / "scripts" / "public_surface.py"))


def test_the_public_surface_is_the_pinned_one():
    pinned = set((ROOT / "tests" / "public_surface.txt").read_text(encoding="utf-8").splitlines())
    present = set(SCRIPT["public_surface"]().splitlines())
    assert not pinned - present, "a released name, argument or key has changed"
    assert not present - pinned, "if these are meant to stay for good, run scripts/public_surface.py"


def test_the_api_page_lists_each_public_name_once():
    listed = re.findall(
        r"`(\w+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8").partition("\n## ")[2]
    )
    assert sorted(listed) == sorted(name for name, _ in SCRIPT["public"]())


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Grud"):
        simtorch.Grud  # noqa: B018
    assert "Grid" in dir(simtorch)


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {simtorch.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
