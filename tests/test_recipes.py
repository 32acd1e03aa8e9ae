"""The recipes of CONTRIBUTING.md that edit the source, applied to a copy from the page's own text.

Such a recipe is a section with `diff` blocks, and `pycon` blocks that show the result. In a diff,
`--- path` names a file and `@@` begins another change to it. A change's context and removed lines
must stand exactly once in the file. A file that does not exist yet takes only added lines.
"""

import os
import re
import shutil
from pathlib import Path

import pytest

from tests.builders import ROOT, python

PACKAGES = ("analytic", "policies", "ranslice_cli", "ranslice_gym")
SECTIONS = re.split(r"^##+ (.*)\n", (ROOT / "CONTRIBUTING.md").read_text("utf-8"), flags=re.M)
RECIPES = {
    title: text
    for title, text in zip(SECTIONS[1::2], SECTIONS[2::2], strict=True)
    if "```diff" in text
}


def blocks(title, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", RECIPES[title], re.M | re.S))


def edited_copy(title):
    """The folder of the packages with the recipe applied, and the files that it changed."""
    copy = Path("copy").resolve()
    for package in PACKAGES:
        shutil.copytree(
            ROOT / package, copy / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    shutil.copy(ROOT / "pyproject.toml", copy)
    before, *parts = re.split(r"^--- (\S+)\n", blocks(title, "diff"), flags=re.M)
    assert not before, "A diff begins with --- and a path."
    for name, changes in zip(parts[::2], parts[1::2], strict=True):
        path = copy / name
        text = "\n" + (path.read_text("utf-8") if path.exists() else "")
        for change in re.split(r"^@@.*\n", changes, flags=re.M):
            old, new = (
                "\n" + "".join(f"{line[1:]}\n" for line in change.splitlines() if line[:1] != sign)
                for sign in "+-"
            )
            assert text.count(old) == 1, f"{name} must hold this exactly once:{old}"
            text = text.replace(old, new)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text[1:], "utf-8")
    return copy, [copy / name for name in parts[::2]]


def run_example(title, packages):
    Path("example.txt").write_text(blocks(title, "pycon"), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(packages)}
    return python("-m", "doctest", "example.txt", env=environment, check=False)


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipes_edits_fit_the_source(title):
    for path in edited_copy(title)[1]:
        if path.suffix == ".py":
            compile(path.read_text("utf-8"), path, "exec")


@pytest.mark.release
@pytest.mark.parametrize("title", RECIPES)
def test_a_recipes_example_holds_after_its_edits_and_not_before(title):
    after = run_example(title, edited_copy(title)[0])
    assert after.returncode == 0, after.stdout + after.stderr
    assert "Test Failed" in run_example(title, ROOT).stdout
