"""Parse and run the snippets of a manual. Long jobs are cut short, and nothing else is changed.

A block's language says when it runs: `python` and `bash` with the slow tests, and `py` and `sh`,
which take long or need other files, before a release.
"""

import io
import json
import re
import runpy
import shlex
import shutil
import sys
import traceback
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import openpyxl
import pytest
import typer

from analytic import load_scenario, save_scenario
from analytic.core.files import write_csv
from policies import suite
from ranslice_cli.main import app, main

QUICK, LONG = ("python", "bash"), ("py", "sh")
EVERY = QUICK + LONG
# Agents that had a few steps of training, and scores of a few flows, get warnings.
cut_short = pytest.mark.filterwarnings("ignore::analytic.ResultWarning")

_FEWER_FLOWS = ["--flows=2000"]
_SHORTER = {
    ("train",): ["--steps=2000", *_FEWER_FLOWS],
    ("benchmark",): ["--steps=2000", "--seeds=1", "--jobs=1"],
    ("evaluate",): _FEWER_FLOWS,
    ("capacity",): _FEWER_FLOWS,
    ("reproduce",): ["--quick"],
    ("suite", "run"): ["--only=event/congested", "--seeds=1", "--jobs=1"],
}
_NOT_WITH_FLOWS = {"--arrivals", "--precision", "--no-report"}
# What installs the package or needs a cluster is parsed, and not run.
_NOT_RUN = re.compile(r"^(make|pip|dask) |--scheduler|dask_jobqueue", re.M)


class Block(NamedTuple):
    line: int
    language: str
    code: str

    @property
    def is_python(self):
        return self.language.startswith("py")

    def commands(self):
        lines = self.code.replace("\\\n", " ").splitlines()
        return [words for line in lines if (words := shlex.split(line, comments=True))]


def pages(root):
    return [*sorted(root.glob("*.md")), *sorted(root.glob("docs/*.md"))]


def blocks(page, languages):
    text = page.read_text("utf-8")
    return [
        Block(text.count("\n", 0, fenced.start()) + 1, *fenced.groups())
        for fenced in re.finditer(rf"^```({'|'.join(languages)})\n(.*?)^```", text, re.M | re.S)
    ]


def parse(block):
    """The real command line checks each command's names, flags and types of values."""
    if block.is_python:
        compile(block.code, f"line {block.line}", "exec")
        return
    for program, *arguments in block.commands():
        if program == "ranslice":
            _idle_command_line().main(arguments, "ranslice", standalone_mode=False)
        else:
            assert program in ("make", "pip", "dask", "python", "echo")


@cache
def _idle_command_line():
    """A copy of its own, since other tests share the one from `get_command`."""
    commands = [typer.main.get_group(app)]
    for command in commands:
        command.callback = None
        commands += getattr(command, "commands", {}).values()
    return commands[0]


@mock.patch("policies.periodic.tuning._BUDGET", 1e5)
def failures(root, page, languages):
    """Run a page's blocks in order, in this folder. Each failure's traceback, by its line."""
    shutil.copytree(root / "examples", "examples")
    chosen, names, tracebacks = blocks(page, languages), {}, {}
    code = "".join(block.code for block in chosen)
    for name, write in _READERS_FILES.items():
        if name in code and f"--out {name}" not in code:
            write(name)
    for block in chosen:
        try:
            parse(block)
            if not _NOT_RUN.search(block.code):
                _run(block, names)
        except (Exception, SystemExit):
            tracebacks[block.line] = traceback.format_exc()
    return tracebacks


def _run(block, names):
    if block.is_python:
        if "def train(make_env" in block.code:
            Path("mine.py").write_text(block.code.replace(".learn(steps)", ".learn(1)"))
        exec(re.sub(r"\.learn\(\d+_000\)", ".learn(1)", block.code), names)
        return
    for words in block.commands():
        match words:
            case ["ranslice", "train", *arguments] if block.language in LONG:
                # The closing score of a city would take minutes.
                _run_command(["train", *arguments, "--no-report"])
            case ["ranslice", *arguments]:
                _run_command(arguments)
            case ["python", *arguments]:
                run_script(*arguments)
            case ["echo", text, "|", "python", *arguments]:
                with mock.patch("sys.stdin", io.StringIO(text)):
                    run_script(*arguments)
            case _:
                raise ValueError(f"No test knows how to run {shlex.join(words)}")


def _run_command(arguments):
    shorter = _SHORTER.get(tuple(arguments[:1])) or _SHORTER.get(tuple(arguments[:2]), [])
    if _NOT_WITH_FLOWS.intersection(arguments):
        shorter = [flag for flag in shorter if flag not in _FEWER_FLOWS]
    try:
        main(arguments + shorter)
    except SystemExit as ended:
        if ended.code:
            raise


def run_script(path, *arguments):
    """As a program, but in this process, which has imported torch and loaded the kernels."""
    with mock.patch.object(sys, "argv", [str(path), *arguments]):
        runpy.run_path(str(path), run_name="__main__")


def run_notebook(path):
    names = {}
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(re.sub(r"STEPS = \w+", "STEPS = 2_000", "".join(cell["source"])), names)
    assert names["STEPS"] == 2_000


def _write_counters(name):
    book, cells = openpyxl.Workbook(), load_scenario("three-services").cells
    book.active.append(["Time", "Cell name", "DL traffic (GB)", "DL PRB utilisation (%)"])
    for hour in range(7 * 24):
        time = datetime(2024, 3, 14) + timedelta(hours=hour)
        gigabytes = 1.5 + np.sin(time.hour / 4)
        for cell in cells:
            book.active.append([time, cell.name, gigabytes, 12 * gigabytes])
    book.save(name)


def _write_licences(name):
    rows = [
        (licensee, "LTE", 2125, 46.2382 + 0.005 * north, -63.1311, azimuth)
        for licensee in ("North Mobile", "South Mobile")
        for north in range(2)
        for azimuth in (0, 120, 240)
    ]
    columns = ["licensee", "technology", "tx_frequency", "latitude", "longitude", "azimuth"]
    write_csv(Path(name), columns, rows)


def _write_study(name):
    suite.run(lambda *_: "lt", only="event/congested", seeds=1, jobs=1, out=name)


# The files that pages take the reader to have.
_READERS_FILES = {
    "counters.xlsx": _write_counters,
    "licences.csv": _write_licences,
    "other-study": _write_study,
    "my-town.toml": lambda name: save_scenario("one-gnb", name),
}
