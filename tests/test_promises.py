"""Programs keep working, and stored files keep opening. See CONTRIBUTING.md."""

import json
import shutil
from ast import literal_eval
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
from tests.stored.surface import REQUIRED, broken_promises, public_surface

V1 = STORED / "v1"
SCENARIO = V1 / "scenario.toml"
KEPT_SURFACE = json.loads((STORED / "public_surface.json").read_text())


@pytest.fixture(scope="module")
def surface():
    return public_surface()


def test_no_public_name_argument_default_or_flag_is_lost(surface):
    assert broken_promises(KEPT_SURFACE, surface) == []


@pytest.mark.parametrize(
    ("name", "argument", "once", "complaint"),
    [
        ("policies.Policy.think", "self", [0, REQUIRED], "is gone"),
        ("policies.evaluate", "colour", [None, "None"], "no longer takes"),
        ("policies.record_episode", "colour", [None, "None"], "no longer takes"),
        ("policies.evaluate", "policies", [0, REQUIRED], "position"),
        ("policies.evaluate", "seed", [2, REQUIRED], "position"),
        ("policies.evaluate", "scenario", [0, "'congested'"], "default"),
        ("ranslice_gym.ControlTask", "period_s", [0, "1.0"], "default"),
        ("ranslice_gym.sb3.RanSliceControlVecEnv", "reslice", [None, "False"], "default"),
        ("ranslice_gym.RanSliceEnv", "period_s", [None, "0.5"], "no longer takes"),
        ("ranslice benchmark", "--seeds", [None, "4"], "default"),
    ],
)
def test_a_change_to_the_public_surface_is_seen(surface, name, argument, once, complaint):
    kept = {name: KEPT_SURFACE.get(name, {}) | {argument: once}}
    (found,) = broken_promises(kept, surface)
    assert complaint in found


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
    kept = KEPT_SURFACE[f"policies.{name}"]
    defaults = {key: literal_eval(text) for key, (_, text) in kept.items() if text[0] != "<"}
    results = []
    for out, arguments in (Path("a.gif"), given), (Path("b.gif"), defaults | given):
        result = getattr(policies, name)(
            "two-cells", **arguments | ({"out": out} if "out" in kept else {})
        )
        results.append(out.read_bytes() if result is None else repr(result))
    assert results[0] == results[1]


@pytest.mark.parametrize(
    "name", sorted({*trajectory_cases(), *(path.stem for path in STORED.glob("trajectories/*"))})
)
def test_each_id_follows_its_recorded_trajectory(name):
    with np.load(STORED / "trajectories" / f"{name}.npz") as kept:
        found = trajectory(*trajectory_cases()[name], kept["actions"])
        assert found["spaces"] == kept["spaces"]
        for key in ("observations", "rewards", "dt", "truncated"):
            np.testing.assert_allclose(found[key], kept[key], rtol=1e-3, atol=1e-5, err_msg=key)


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


def test_a_stored_scenario_of_format_3_gives_its_stored_results(capsys):
    (old,) = json.loads((STORED / "v3/scenario.json").read_text())["results"]
    arguments = "evaluate", str(STORED / "v3/scenario.toml"), "--policy=lt", "--flows=20000"
    (found,) = run(capsys, *arguments)["results"]
    assert found["slices"].keys() == old["slices"].keys()
    for name, kpis in old["slices"].items():
        for key in ("delay_s", "late", "prb_utilisation"):
            spread = old["half_width"]["slices"][name][key]
            assert found["slices"][name][key] == pytest.approx(kpis[key], abs=spread)
