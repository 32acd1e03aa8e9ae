"""The suite: its budget, its scale, and studies that resume, fail and are compared."""

import copy
import json
from dataclasses import asdict
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from analytic import InputError, ResultWarning
from analytic.control.divisions import Division
from benchmarks.suite_references import figure
from policies import suite
from policies.control.baselines import BestStatic
from policies.suite.definitions import Meter
from policies.suite.reporting import task_score
from policies.suite.running import measured
from ranslice_cli.main import main
from tests.builders import ROOT

ONE = {"only": "event/congested", "seeds": 1, "jobs": 1}
TASKS = {own.name: own for own in suite.tasks()}
STORED = ROOT / "tests/stored/v1"
# Those that score 0, where today's search finds better ones.
DIVISIONS = json.loads((STORED / "suite-divisions.json").read_text())
# Where today's measurement is much surer than the stored one was.
HALF_WIDTHS = {("quota/city-services", "back-off"): 0.0006}
# The others take minutes each.
QUICK_REFERENCES = [*(own.name for own in suite.tasks(quick=True)), "event/long-horizon"]


class StoredDivision(BestStatic):
    def __init__(self, arrays):
        super().__init__()
        self._division = Division(*np.array(arrays, np.int16))

    def tuned_for(self, options, reward):
        return self

    def decision(self, resources):
        return self._division


def returning(policy):
    return lambda make_env, steps, seed: policy


def command(*arguments):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["suite", *arguments])


def test_version_1_is_frozen():
    assert [asdict(own) for own in TASKS.values()] == json.loads(
        (STORED / "suite-tasks.json").read_text()
    )


@pytest.mark.parametrize(("policy", "score"), [("lt", 0), ("optimal", 100)])
def test_the_references_score_0_and_100(policy, score):
    assert suite.run(returning(policy), **ONE).score.value == pytest.approx(score, abs=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(own, marks=getattr(pytest.mark, "slow" if is_quick else "references"))
        for own, is_quick in ((own, own in QUICK_REFERENCES) for own in TASKS)
    ],
)
def test_the_stored_references_are_found_again(name):
    for stored in TASKS[name].baseline, TASKS[name].best:
        found = figure(TASKS[name], stored.policy)
        if stored.policy == "best-static" and name in DIVISIONS:
            assert found.figure < stored.value
            found = measured(TASKS[name], StoredDivision(DIVISIONS[name]))
        assert found.figure == pytest.approx(stored.value, abs=stored.half_width + 1e-5)
        half_width = HALF_WIDTHS.get((name, stored.policy), stored.half_width)
        assert found.half_width == pytest.approx(half_width, rel=0.5)


@pytest.mark.parametrize("name", ["event/congested", "control/late-reports", "quota/two-cells"])
def test_every_form_of_environment_counts_against_one_budget(name):
    make_env, meter = suite.EnvironmentMaker(TASKS[name]), Meter(17)
    single, vector, sb3 = make_env(), make_env(4), make_env(8, sb3=True)
    with meter.counting():
        for env in single, vector:
            env.reset(seed=0)
            env.step(env.action_space.sample())
        for env in single, single.unwrapped, copy.deepcopy(single):
            env.step(single.action_space.sample())
        sb3.reset()
        sb3.step(np.array([sb3.action_space.sample()] * 8))
        assert meter.steps == 16
        with pytest.raises(suite.BudgetError, match="budget of 17"):
            vector.step(vector.action_space.sample())
    vector.step(vector.action_space.sample())
    assert meter.steps == 16


def test_a_function_that_oversteps_is_stopped_though_it_makes_its_own_environment():
    def greedy(make_env, steps, seed):
        envs = gym.make_vec("RanSlice-v0", 1024, scenario="congested")
        envs.reset(seed=seed)
        for _ in range(steps // 1024 + 1):
            envs.step(np.zeros(envs.action_space.shape, np.float32))
        return "optimal"

    with pytest.warns(ResultWarning, match="seed 0: failed at line .* budget of 262,144"):
        entry = suite.run(greedy, **ONE)
    assert (entry.score, entry.tasks[0].runs[0].steps) == (None, 262_144)


def test_make_env_refuses_what_would_change_the_problem(monkeypatch):
    make_env = suite.EnvironmentMaker(TASKS["event/long-horizon"])
    assert make_env(action_mode="sets").unwrapped.reward == "cost"
    for options in {"reward": "isolation"}, {"idle": True}, {"layout": 1}:
        with pytest.raises(InputError, match=next(iter(options))):
            make_env(**options)
    monkeypatch.setattr("os.getpid", lambda: -1)
    with pytest.raises(InputError, match="another process"):
        make_env()


def test_a_policy_that_idles_gets_no_score():
    import policies

    idler = policies.Actor(lambda seen: np.ones((len(seen), 15)), idle=True)
    with pytest.warns(ResultWarning, match="idles"):
        assert suite.run(returning(idler), **ONE).score is None


def test_a_study_goes_on_after_a_failure_and_redoes_only_what_is_missing():
    calls, mended = [], []

    def train(make_env, steps, seed):
        calls.append(seed)
        return "max-weight" if seed or mended else 1 / 0

    with pytest.warns(ResultWarning, match="seed 0: failed.*ZeroDivisionError"):
        entry = suite.run(train, **ONE | {"seeds": 2})
    assert entry.score is None
    mended.append(True)
    entry = suite.run(train, **ONE | {"seeds": 3}, resume=True)
    assert calls == [0, 1, 0, 2]
    assert entry.score.value == pytest.approx(100, abs=0.01)
    with pytest.raises(InputError, match="differs in train"):
        suite.run(returning("lt"), **ONE, resume=True)


def test_a_sweep_in_one_folder_never_gets_an_earlier_algorithms_score():
    assert suite.run(returning("max-weight"), **ONE).score.value == pytest.approx(100, abs=0.01)
    with pytest.raises(InputError, match="--resume"):
        suite.run(returning("lt"), **ONE)
    entry = suite.run(returning("lt"), **ONE, force=True)
    assert entry.score.value == pytest.approx(0, abs=0.01)
    assert entry.tasks[0].runs[0].fidelity == "averaged"


def entry_of(name, scores):
    runs = [
        suite.Run(seed, 0, 0.0, score, error="it crashed" if score is None else None)
        for seed, score in enumerate(scores)
    ]
    return suite.Entry(
        name, None, [suite.TaskResult("event/congested", None, runs)], False, "", {}, 1
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_study_never_rises_because_runs_fail(seed):
    generator = np.random.default_rng(seed)
    scores = generator.normal(-200, 100, 8).tolist()
    failing = generator.permutation(8)[: 1 + seed]
    crashed = [None if number in failing else own for number, own in enumerate(scores)]
    studies = [entry_of("crashes", crashed), entry_of("finishes", scores)]
    found = suite.report(studies, out="report" if seed == 1 else None)
    assert [own.name for own in found.entries] == ["finishes", "crashes"]
    assert found.improvement["crashes"]["finishes"].value < 0.5
    if seed < 2:
        middle = sorted(filter(None, crashed))[1 - seed : -2]
        assert found.entries[1].score.value == pytest.approx(np.mean(middle))
    else:
        assert found.entries[1].score is None
    json.dumps(found.to_json(), allow_nan=False)


def test_the_commands_lead_from_a_file_to_a_report(capsys):
    name, options = r"a_b|$x$ <i> 50%", ["--only", "event/congested", "--seeds", "2", "--jobs=1"]
    Path("mine.py").write_text("def train(make_env, steps, seed):\n  print(1)\n  return 'lt'")
    command("run", "mine.py:train", *options, "--name", name, "--json")
    assert json.loads(capsys.readouterr().out)["score"]["value"] == pytest.approx(0, abs=1e-3)
    command("report", "study", str(STORED / "suite-results.json"), "--out", "report")
    assert name in capsys.readouterr().out
    assert r"| a\_b\|&#36;x&#36; &lt;i> 50% | 0.0 |" in Path("report/report.md").read_text()
    latex = Path("report/report.tex").read_text()
    assert r"a\_b\textbar{}\$x\$ \textless{}i\textgreater{} 50\% & 0.0 &" in latex
    Path("mine.py").write_text("def train(make_env, steps, seed):\n  return 'optimal'")
    with pytest.raises(SystemExit, match=r"^2$"):
        main(["suite", "run", "mine.py:train", *options])
    assert "--resume" in capsys.readouterr().err


def test_a_report_compares_on_the_tasks_that_all_ran():
    found = suite.report([suite.run(returning("lt"), **ONE), STORED / "suite-results.json"])
    assert (found.tasks, found.left_out) == (["event/congested"], ["control/two-cells"])
    assert [own.name for own in found.entries] == ["max-weight", "study"]
    assert found.entries[0].score.value == pytest.approx(100, abs=0.01)
    assert found.improvement["study"]["max-weight"].value == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"suite_version": 2}, "suite 2"),
        ({"tasks": []}, "the suite's"),
        ({"tasks": [{"task": "event/congested", "score": None, "runs": []}]}, "seeds"),
        ({"name": None}, "name"),
    ],
    ids=str,
)
def test_a_damaged_results_file_is_refused(change, cause):
    document = json.loads((STORED / "suite-results.json").read_text())
    Path("results.json").write_text(json.dumps(document | change))
    with pytest.raises(InputError, match=cause):
        suite.report("results.json")


def test_a_simulated_score_shows_the_noise_of_its_traffic_on_the_tasks_scale():
    task = TASKS["event/hex-19"]
    run = suite.Run(0, 0, 0.0, 50.0, half_width=(task.baseline.value - task.best.value) / 20)
    result = suite.TaskResult(task.name, suite.Summary(50, None, None), [run])
    assert task_score(result) == "50.0 (traffic ±5.0)"
