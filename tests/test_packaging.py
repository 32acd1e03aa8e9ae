import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from analytic import built_in_scenarios
from tests.builders import ROOT, python

PACKAGES = ("analytic", "policies", "ranslice_cli", "ranslice_gym")


@pytest.mark.release
def test_a_wheel_built_from_the_sdist_works_outside_the_checkout():
    for package in PACKAGES:
        shutil.copytree(
            ROOT / package, Path("source", package), ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    python("-m", "build", "--outdir", "dist", "source")
    python("-m", "pip", "install", "--no-deps", "--target", "site", *Path("dist").glob("*.whl"))
    assert all(Path("site", package, "py.typed").exists() for package in PACKAGES)
    assert {path.parent.name for path in Path("site").rglob("weights.safetensors")} == {
        *set(built_in_scenarios()),
        "generalist",
    }
    assert len(list(Path("site").rglob("control/*/agent.json"))) == 2
    assert len(list(Path("site").rglob("quota/*/agent.json"))) == 5
    environment = os.environ | {"PYTHONPATH": str(Path("site").resolve())}
    command = [
        sys.executable,
        "site/bin/ranslice",
        "evaluate",
        "congested",
        "--policy=pretrained",
        "--json",
    ]
    printed = subprocess.run(command, capture_output=True, env=environment, check=True).stdout
    assert json.loads(printed)["results"][0]["isolation_cost"] < 2.28
    assert list(Path("site/analytic").rglob("*.nbi"))
