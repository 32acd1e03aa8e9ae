"""Whole training runs reach what the docs report."""

import json

import pytest

from policies import evaluate, train
from tests import snippets
from tests.builders import ROOT, python


@pytest.mark.release
def test_the_default_training_reaches_a_cost_of_2_28_on_congested():
    folder = json.loads(python(ROOT / "train.py", "--json").stdout)["agent"]
    (score,) = evaluate("congested", folder, method="exact")
    assert score.isolation_cost <= 2.28


@pytest.mark.release
def test_the_first_example_of_the_readme_beats_the_lt():
    example = snippets.blocks(ROOT / "README.md", ["python"])[0]
    lines = python("-c", example.code).stdout.splitlines()
    lt, agent, optimum = (float(line.split()[-1]) for line in lines)
    assert lt - agent > 0.5 * (lt - optimum) > 0


@pytest.mark.references
def test_an_agent_learns_to_beat_the_lt_from_the_unshaped_cost():
    run = train("congested", reward="cost", report=False)
    lt, agent = evaluate("congested", ["lt", run.agent], method="exact")
    assert run.curve[0].isolation_cost > lt.isolation_cost
    assert agent.isolation_cost < 0.9 * lt.isolation_cost
