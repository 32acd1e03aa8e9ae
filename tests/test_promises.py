"""Programs keep working, and stored files keep opening. See CONTRIBUTING.md."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import policies
from tests.stored.add_samples import STORED, trajectory, trajectory_cases
from tests.stored.comparing import (
    assert_holds,
    assert_same_episode,
    assert_same_table,
    run,
)

V1 = STORED / "v1"
SCENARIO = V1 / "scenario.toml"
SCORING_DEFAULTS = {
    "policies": ("random", "lt"),
    "method": "auto",
    "idle": False,
    "flows": 300_000,
    "seed": 0,
    "fidelity": "averaged",
    "flow_sizes": "exponential",
    "flow_size_cv": 2.0,
}
RELEASED_DEFAULTS = {
    "evaluate": SCORING_DEFAULTS,
    "isolation": SCORING_DEFAULTS | {"points": 7},
    "record_episode": {"seed": 0, "minari": False},
    "animate": {"seconds": 30.0, "frames": 60, "idle": False, "seed": 0},
}


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("evaluate", {}),
        ("evaluate", {"policies": "lt", "flow_sizes": "lognormal", "flows": 20_000}),
        ("evaluate", {"policies": "proportional", "period_s": 1}),
        ("isolation", {"policies": "lt"}),
        ("isolation", {"policies": "lt", "points": 2, "flow_sizes": "lognormal", "flows": 20_000}),
        ("record_episode", {"policy": "lt"}),
        ("animate", {"policies": ["lt"], "frames": 2}),
    ],
)
def test_spelling_out_the_released_defaults_changes_no_result(name, given):
    """This holds a default to its meaning where a signature says None, or has `**`.

    With no `flows`, the released number is the most that a simulation takes.
    """
    results = []
    for out, arguments in ("a.gif", given), ("b.gif", RELEASED_DEFAULTS[name] | given):
        if name == "animate":
            policies.animate("two-cells", out=out, **arguments)
            results.append(Path(out).read_bytes())
        else:
            output = {"out": out} if name == "record_episode" else {}
            results.append(repr(getattr(policies, name)("two-cells", **arguments, **output)))
    assert results[0] == results[1]


@pytest.mark.parametrize(
    "name",
    [
        # A city's rates take seconds to build.
        pytest.param(name, marks=[pytest.mark.slow] if "Uma57" in name or "City" in name else [])
        for name in sorted({*trajectory_cases(), *(p.stem for p in STORED.glob("trajectories/*"))})
    ],
)
def test_each_id_follows_its_recorded_trajectory(name):
    with np.load(STORED / "trajectories" / f"{name}.npz") as kept:
        found = trajectory(*trajectory_cases()[name], kept["actions"])
        assert found["spaces"] == kept["spaces"]
        for key in ("observations", "rewards", "dt", "truncated"):
            np.testing.assert_allclose(found[key], kept[key], rtol=1e-3, atol=1e-5, err_msg=key)


@pytest.mark.parametrize(("value", "half_width"), [(2.0, 1.0), (1.0, 1.0), (1.5, 0.1)])
def test_a_wider_interval_excuses_no_change_of_a_stored_figure(value, half_width):
    stored = {"value": 1.0, "half_width": 0.1}
    assert_holds(stored, {"value": 1.1, "half_width": 0.08})
    with pytest.raises(AssertionError):
        assert_holds(stored, {"value": value, "half_width": half_width})


def test_stored_scenarios_agents_and_tables_give_their_stored_results(capsys):
    shutil.copytree(V1, ".", dirs_exist_ok=True)
    for command in ("evaluate", "isolation"):
        kept = json.loads((V1 / f"{command}.json").read_text())
        flags = [f"--policy={result['policy']}" for result in kept["results"]]
        assert_holds(
            kept, run(capsys, command, SCENARIO, *flags, "--flows=2000", "--csv=new.csv", "--force")
        )
        assert_same_table(V1 / f"{command}.csv", "new.csv")


def test_a_stored_checkpoint_resumes_to_its_stored_agent():
    shutil.copytree(V1 / "graph-agent", "run")
    resumed, kept = policies.evaluate(
        SCENARIO, [policies.train(out="run", resume=True, report=False).agent, V1 / "graph-agent"]
    )
    assert resumed.slices == kept.slices


def test_a_stored_study_continues_without_training_again(capsys):
    shutil.copytree(V1 / "study", "study")
    found = run(
        capsys,
        "benchmark",
        SCENARIO,
        "--seeds=1",
        "--steps=1",
        "--jobs=1",
        "--out=study",
        "--resume",
    )
    assert_holds(json.loads((V1 / "study" / "results.json").read_text()), found)
    assert not Path("study/runs").exists()


def test_a_stored_episode_is_recorded_again_and_replays():
    kept = policies.record_episode(SCENARIO, "lt", "new", horizon_s=3)
    assert_same_episode(V1 / "episode", "new")
    replay = policies.record_episode(
        SCENARIO, "lt", "replay", arrivals=V1 / "episode" / "flows.csv"
    )
    assert (
        replay["served"] + replay["blocked"]
        == kept["served"] + kept["blocked"] + kept["unfinished"]
    )


@pytest.mark.parametrize(
    ("folder", "agents"), [("v2", ["controller", "graph-agent"]), ("v3/agents", ["mean-field"])]
)
def test_stored_agents_give_their_stored_results(capsys, folder, agents):
    shutil.copytree(STORED / folder, ".", dirs_exist_ok=True)
    for agent in agents:
        kept = json.loads(Path(f"{agent}.json").read_text())
        (found,) = run(capsys, "evaluate", "scenario.toml", f"--policy={agent}", "--flows=1000")[
            "results"
        ]
        (old,) = kept["results"]
        assert found["isolation_cost"] == pytest.approx(
            old["isolation_cost"], abs=old["half_width"]["isolation_cost"]
        )
        weights = Path(agent, "weights.safetensors").read_bytes()
        policies.train(out=agent, resume=True, report=False)
        assert Path(agent, "weights.safetensors").read_bytes() == weights


def test_a_stored_agent_and_scenario_with_schedulers_give_their_stored_results(capsys):
    shutil.copytree(STORED / "v4/schedulers", ".", dirs_exist_ok=True)
    flags = "--policy=static", "--policy=agent", "--flows=3000"
    assert_holds(
        json.loads(Path("evaluate.json").read_text()),
        run(capsys, "evaluate", "scenario.toml", *flags),
    )


def test_a_stored_scenario_of_format_3_gives_its_stored_results(capsys):
    (old,) = json.loads((STORED / "v3/scenario.json").read_text())["results"]
    arguments = "evaluate", str(STORED / "v3/scenario.toml"), "--policy=lt", "--flows=20000"
    (found,) = run(capsys, *arguments)["results"]
    assert found["slices"].keys() == old["slices"].keys()
    for name, kpis in old["slices"].items():
        for key in ("delay_s", "late", "prb_utilisation"):
            spread = old["half_width"]["slices"][name][key]
            assert found["slices"][name][key] == pytest.approx(kpis[key], abs=spread)
