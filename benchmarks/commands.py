"""Whole commands, with a warm cache."""

import tempfile
from pathlib import Path

import policies
from analytic import Network, built_in_scenarios
from benchmarks.measuring import in_turn, process, report, seconds
from policies.loading import PRETRAINED_FOLDER
from policies.training.run import score_run


def start_up() -> None:
    bare, help_, evaluate = in_turn(
        7,
        lambda: process("-c", "pass")[0],
        lambda: process("-m", "ranslice_cli", "--help")[0],
        lambda: process("-m", "ranslice_cli", "evaluate", "paper-single")[0],
    )
    report("Python alone", bare, "s")
    report("ranslice --help", help_, "s")
    report("ranslice evaluate paper-single", evaluate, "s")


def scoring() -> None:
    """The table that ends `ranslice train`."""
    for name in built_in_scenarios():
        if not (PRETRAINED_FOLDER / name).exists():
            continue
        with tempfile.TemporaryDirectory() as folder:
            agent, settings = (
                policies.load_policy("pretrained", name),
                {"action_mode": "scores", "measured_load": None},
            )
            run = policies.TrainingRun(agent, Path(folder), Network(name), settings, [])
            report(name, [seconds(lambda run=run: score_run(run))], "s")
