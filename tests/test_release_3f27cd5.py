"""What the release of commit 3f27cd5 stored and computed still holds."""

import hashlib
import json
import shlex
import shutil
from importlib.metadata import version
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import safetensors.numpy
from gymnasium.envs.registration import EnvSpec, load_env_creator
from packaging.version import Version
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import policies
from analytic import load_scenario, save_scenario
from ranslice_gym.sb3 import RanSliceControlVecEnv
from tests.stored.add_samples import STORED
from tests.stored.comparing import (
    assert_holds,
    assert_same_episode,
    assert_same_table,
    resume,
    run,
)
from tests.stored.stepping import assert_same_steps

RELEASE = STORED / "release-3f27cd5"
CONTENTS = json.loads((RELEASE / "contents.json").read_text())
# Their rates are summed in single precision, in the processor's own order.
RATES_ON_DEMAND = ("Hex19", "ThreeServices", "Town", "Uma57")


@pytest.fixture(autouse=True)
def _stored_files(_own_folders):
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)


def needs(*libraries):
    """A library reads the pickles of its earlier versions, and not those of later ones."""
    older = [n for n in libraries if Version(version(n)) < Version(CONTENTS["versions"][n])]
    return pytest.mark.skipif(bool(older), reason=f"pickled with a later {', '.join(older)}")


def as_if_trained_here(folder):
    """The run was trained in /data/ranslice, and its checkpoint names files by their full path."""
    path = Path(folder, "checkpoint.safetensors")
    tensors = safetensors.numpy.load(path.read_bytes())
    text = tensors.pop("description").tobytes().decode()
    description = json.loads(text.replace("/data/ranslice", Path.cwd().resolve().as_posix()))
    del description["sha256"]
    signed = json.dumps(json.loads(json.dumps(description), parse_int=float), sort_keys=True)
    content = b"".join(name.encode() + tensors[name].tobytes() for name in sorted(tensors))
    description["sha256"] = hashlib.sha256(signed.encode() + content).hexdigest()
    tensors["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    path.write_bytes(safetensors.numpy.save(tensors))


@pytest.mark.parametrize("name", CONTENTS["trajectories"])
def test_a_seeded_trajectory_and_its_info_are_unchanged(name):
    env_id, options = CONTENTS["trajectories"][name]
    env = gym.make(env_id, **options)
    env.reset(seed=7)
    tolerance = 1e-4 if any(word in env_id for word in RATES_ON_DEMAND) else 1e-9
    assert_same_steps("trajectories.npz", name, env, tolerance)


@pytest.mark.parametrize("name", ["sla", "daily"])
def test_a_scenario_of_format_2_is_saved_as_it_was(name):
    save_scenario(load_scenario(f"{name}.toml"), "new.toml")
    assert Path("new.toml").read_text() == Path(f"{name}.toml").read_text()


@pytest.mark.parametrize("name", CONTENTS["results"])
def test_a_command_gives_its_stored_json_and_csv(name, capsys):
    found = run(capsys, *shlex.split(CONTENTS["results"][name]), "--csv=new.csv")
    assert_holds(json.loads(Path(f"results/{name}.json").read_text()), found)
    assert_same_table(f"results/{name}.csv", "new.csv")


@pytest.mark.parametrize("name", CONTENTS["episodes"])
def test_an_episode_is_recorded_again(name, capsys):
    found = run(capsys, *shlex.split(CONTENTS["episodes"][name]), "--out=new")
    assert_holds(json.loads(Path(f"episodes/{name}.json").read_text()), found)
    assert_same_episode(f"episodes/{name}", "new")


@pytest.mark.parametrize("name", CONTENTS["stopped"])
def test_a_stopped_run_resumes_and_ends(name):
    kept = CONTENTS["stopped"][name]
    if kept["settings"].get("measured_load"):
        as_if_trained_here(f"stopped/{name}")
    finished, steps = resume(f"stopped/{name}", kept["scenario"])
    assert kept["stopped_at"] < steps[0] <= steps[-1] == kept["settings"]["steps"]
    assert_holds(
        kept["settings"] | {"measured_load": None}, finished.settings | {"measured_load": None}
    )
    assert bool(finished.settings["measured_load"]) == bool(kept["settings"]["measured_load"])
    assert policies.load_policy(finished.folder, finished.network.scenario).controls == (
        "period_s" in kept["settings"]
    )


def test_a_stopped_study_of_controllers_does_only_what_is_left(capsys):
    done = {path: path.read_bytes() for path in Path("study/jobs").iterdir()}
    found = run(capsys, *shlex.split(CONTENTS["study"]), "--resume")
    assert {path: path.read_bytes() for path in done} == done
    assert [path.name for path in Path("study/runs").glob("*/*")] == ["ppo-seed1"]
    *baselines, agents = json.loads(Path("study.json").read_text())["results"]
    # The release gave a simulated baseline's difference from the LT an interval of no width.
    (simulated,) = (row for row in baselines if row["method"] == "simulation")
    del simulated["over_lt"]["low"], simulated["over_lt"]["high"]
    del simulated["runs"][0]["over_lt_half_width"]
    interval = found["results"][baselines.index(simulated)]["over_lt"]
    assert interval["low"] < interval["iqm"] < interval["high"]
    assert_holds(baselines, found["results"][:-1])
    assert_holds(agents["runs"][0], found["results"][-1]["runs"][0])
    assert [own["seed"] for own in found["results"][-1]["runs"]] == [0, 1]


@pytest.mark.parametrize("name", ["event", "control"])
def test_a_spec_in_json_makes_the_same_environment(name):
    written = json.loads(Path(f"specs/{name}.json").read_text())
    known = EnvSpec("Any-v0").__dataclass_fields__
    spec = EnvSpec.from_json(json.dumps({key: written[key] for key in written if key in known}))
    env = gym.make(spec)
    env.reset(seed=7)
    assert_same_steps("pickles/steps.npz", f"spec-{name}", env)
    envs = load_env_creator(spec.vector_entry_point)(2, **spec.kwargs)
    assert envs.single_action_space == env.action_space


@needs("gymnasium", "numpy", "stable-baselines3")
@pytest.mark.parametrize("name", ["ppo", "graph-pg"])
def test_a_model_that_sb3_saved_acts_as_it_did_and_learns_on(name):
    env = gym.make("RanSlice-v0", scenario="sla.toml", observe_channels=name == "graph-pg")
    model = (PPO if name == "ppo" else policies.GraphPG).load(f"pickles/{name}.zip", env)
    with np.load("pickles/steps.npz") as kept:
        actions = model.predict(kept[f"{name}/observations"], deterministic=True)[0]
        np.testing.assert_allclose(actions, kept[f"{name}/actions"], atol=1e-5)
    before = model.policy.parameters_to_vector()
    assert (model.learn(16).policy.parameters_to_vector() != before).any()


@needs("gymnasium", "numpy", "stable-baselines3")
def test_saved_normalisation_fits_a_new_environment():
    envs = RanSliceControlVecEnv(2, "sla.toml", observations="reports")
    envs = VecNormalize.load("pickles/vec_normalize.pkl", envs)
    envs.seed(7)
    envs.reset()
    assert_same_steps("pickles/steps.npz", "normalised", envs)
