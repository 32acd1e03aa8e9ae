"""The solvers on paper-multi."""

import tempfile
from functools import partial

import numpy as np

import policies
from benchmarks.measuring import process, report, seconds


def exact() -> None:
    solve = partial(policies.evaluate, "paper-multi", "lt", method="exact")
    # The first call also loads the kernels.
    report("exact for the LT", [seconds(solve) for _ in range(4)][1:], "s")
    report("peak memory", [_evaluate("--policy=lt", "--method=exact")[1]], "GB")


def other_solvers() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table = ["-m", "ranslice_cli", "table", "paper-multi", "--policy=exhaustive", "--force"]
        runs = {
            "algorithm1, lt": lambda: _evaluate("--policy=lt", "--method=algorithm1"),
            "algorithm1, random": lambda: _evaluate("--policy=random", "--method=algorithm1"),
            "the exhaustive table": lambda: process(*table, f"--out={folder}/t.npz"),
        }
        for name, run in runs.items():
            elapsed_s, peak_gb = np.transpose([run() for _ in range(3)])
            report(f"{name}, whole command", elapsed_s, "s")
            report(f"{name}, peak memory", peak_gb, "GB")


def _evaluate(*options: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as empty:
        return process(
            "-m", "ranslice_cli", "evaluate", "paper-multi", *options, RANSLICE_CACHE=empty
        )
