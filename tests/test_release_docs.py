"""What the last release's docs show still runs, or has its upgrade step in CHANGELOG.md.

To list a snippet that may fail, end its upgrade step with the place that the failing test names,
as in `<!-- breaks docs/training.md:87 -->`.
"""

import ast
import contextlib
import doctest
import io
import re
import subprocess
import traceback
import zipfile
from pathlib import Path

import pytest

from tests import snippets
from tests.builders import ROOT

RELEASE = "c71eb4a"
PACKAGES = ("analytic", "policies", "ranslice_gym")
LISTED = re.findall(r"<!-- breaks (\S+) -->", (ROOT / "CHANGELOG.md").read_text("utf-8"))
# The examples' own arguments. xapp.py runs in the page on exporting.
SCRIPTS = {
    "backing_off.py": ["picture.png"],
    "own_policy.py": [],
    "own_reward.py": [],
    "own_scenario.py": [],
    "sb3_script.py": ["1"],
    "selfish_cells.py": ["100"],
}

pytestmark = [pytest.mark.release, snippets.cut_short]


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True).stdout


def released_files(pattern):
    """A clone without the release gets one failing test, rather than none."""
    try:
        names = git("ls-tree", "-r", "--name-only", RELEASE).decode().splitlines()
    except (OSError, subprocess.CalledProcessError):
        return [None]
    return [name for name in names if re.fullmatch(pattern, name)]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    if released_files("README.md") == [None]:
        pytest.fail(f"This needs a clone that has commit {RELEASE}. Try `git fetch --unshallow`.")
    folder = tmp_path_factory.mktemp("release")
    zipfile.ZipFile(io.BytesIO(git("archive", "--format=zip", RELEASE))).extractall(folder)
    return folder


def assert_all_are_listed(failures):
    unlisted = [f"{place}\n{text}" for place, text in failures.items() if place not in LISTED]
    assert not unlisted, "\n".join(unlisted)


@pytest.mark.parametrize("page", released_files(r"(docs/)?[^/]+\.md"))
def test_a_released_pages_snippets_run(release, page):
    failures = snippets.failures(release, release / page, snippets.EVERY)
    assert_all_are_listed({f"{page}:{line}": text for line, text in failures.items()})


@pytest.mark.parametrize("name", released_files(r"examples/((?!xapp)\w+\.py|.*\.ipynb)"))
def test_a_released_example_runs(release, name):
    path = release / name
    try:
        if path.suffix == ".py":
            snippets.run_script(path, *SCRIPTS[path.name])
        else:
            snippets.run_notebook(path)
    except Exception:
        assert_all_are_listed({name: traceback.format_exc()})


@pytest.mark.parametrize("package", PACKAGES)
def test_the_examples_in_a_released_packages_docstrings_give_their_output(release, package):
    failures, home = {}, Path.cwd()
    for number, (place, docstring) in enumerate(docstrings_with_examples(release, package)):
        (folder := home / str(number)).mkdir()
        (folder / "examples").symlink_to(release / "examples")
        example, report = doctest.DocTestParser().get_doctest(docstring, {}, place, None, 0), []
        with contextlib.chdir(folder):
            if doctest.DocTestRunner(verbose=False).run(example, out=report.append).failed:
                failures[place] = "".join(report)
    assert_all_are_listed(failures)


def docstrings_with_examples(release, package):
    for path in sorted((release / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                docstring = ast.get_docstring(node) or ""
                if ">>>" in docstring:
                    yield f"{path.relative_to(release).as_posix()}:{node.body[0].lineno}", docstring
