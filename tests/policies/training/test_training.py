import json
import pickle
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from analytic import InputError, Network, hexagonal_scenario, load_scenario
from analytic.event.scores import active_channels
from analytic.network.scenario.loading import scenario_text
from policies import Sb3Model, evaluate, load_policy, train
from policies.training.learner import Learner, load_checkpoint, model_tensors
from policies.training.settings import config_for
from ranslice_gym.sb3 import RanSliceVecEnv
from tests.builders import scenario

TOY = load_scenario(scenario(load=1.2))


@pytest.fixture(scope="module")
def saved_agent(tmp_path_factory):
    return train(TOY, steps=5000, out=tmp_path_factory.mktemp("agent"), report=False).folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"algo": "ppo", "steps": 60_000},
        {"algo": "ppo", "steps": 60_000, "network": "graph", "vary_loads": True},
        {"algo": "ppo", "steps": 60_000, "reward": "lt"},
        {"algo": "a2c", "steps": 60_000},
        {"algo": "sac", "steps": 15_000},
        {"algo": "maskable-ppo", "steps": 40_000},
        {"algo": "maskable-ppo", "steps": 40_000, "action_mode": "placement"},
        {"algo": "dqn", "steps": 60_000},
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
@pytest.mark.usefixtures("_short_curve")
def test_each_algorithm_beats_random_and_saves_what_it_learnt(settings):
    run = train(TOY, **settings, report=False)
    random, lt, agent, loaded = evaluate(
        TOY, ["random", "lt", run.agent, run.folder], flows=100_000
    )
    # An untrained agent sits near random, so it must get well on the way to the LT.
    assert agent.isolation_cost < (random.isolation_cost + lt.isolation_cost) / 2
    assert loaded.slices == agent.slices


@pytest.mark.parametrize("algo", ["ppo", "sac", "maskable-ppo"])
@pytest.mark.usefixtures("_without_gap", "_short_probes")
def test_an_agent_acts_as_the_sb3_model_that_it_came_from(algo):
    learner = Learner(config_for(Network("congested"), {"algo": algo, "idle": True}))
    model, agent = evaluate("congested", [Sb3Model(learner.model, idle=True), learner.agent])
    assert agent.isolation_cost == pytest.approx(model.isolation_cost)


def test_a_seed_fixes_the_agent_and_runs_never_share_a_folder():
    runs = [train(TOY, steps=9000, seed=seed, report=False) for seed in (1, 1, 2)]
    assert [run.folder.name for run in runs] == [
        "toy-ppo-seed1",
        "toy-ppo-seed1-2",
        "toy-ppo-seed2",
    ]
    first, again, other = ((run.folder / "weights.safetensors").read_bytes() for run in runs)
    assert first == again != other
    with pytest.raises(InputError, match="--force"):
        train(TOY, steps=1, out=runs[0].folder, report=False)
    assert (runs[0].folder / "weights.safetensors").read_bytes() == first


@pytest.mark.parametrize("algo", ["ppo", "sac", "dqn"])
@pytest.mark.usefixtures("_short_curve")
def test_a_checkpoint_restores_weights_and_optimisers(algo):
    checkpoint = load_checkpoint(train(TOY, algo=algo, steps=5000, report=False).folder)
    learner = Learner(config_for(Network(TOY), checkpoint.settings))
    learner.resume_from(checkpoint)
    restored = model_tensors(learner.model)
    assert restored.keys() == checkpoint.tensors.keys()
    assert any("exp_avg" in name for name in restored)
    assert all(torch.equal(restored[name], checkpoint.tensors[name]) for name in restored)


@pytest.mark.slow
@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_stopped_run_resumes_from_its_checkpoint(stop, status):
    Path("toy.toml").write_text(scenario_text(TOY))
    script = (
        "import policies.training.learner as learning, ranslice_cli.main as cli, signal;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "learning.CHECKPOINT_INTERVAL_S = 0.2;"
        "cli.main('train toy.toml --steps 150000 --out run'.split())"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE, text=True
    ) as process:
        while (
            not Path("run/checkpoint.safetensors").exists()
            or not load_checkpoint(Path("run")).steps_done
        ):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(stop)
        messages = process.communicate()[1]
    assert process.returncode == status
    assert stop == signal.SIGKILL or "ranslice train --resume --out run" in messages
    stopped_at, seen = load_checkpoint(Path("run")).steps_done, []
    with pytest.raises(InputError, match="steps = 150000, not 7"):
        train(out="run", resume=True, steps=7, report=False)
    run = train(
        out="run", resume=True, progress=lambda task, done, total: seen.append(done), report=False
    )
    assert stopped_at < seen[0] <= stopped_at + 512 < 150_000 <= run.curve[-1].steps
    assert evaluate(TOY, "run")[0].isolation_cost == run.curve[-1].isolation_cost


def test_tensorboard_gets_the_learning_curve():
    (log,) = (
        train(TOY, steps=5000, tensorboard=True, report=False).folder / "tensorboard"
    ).iterdir()
    assert b"ranslice/isolation_cost" in log.read_bytes()


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("weights.safetensors", lambda content: content[:-9], "cut short or altered"),
        ("weights.safetensors", lambda content: content[:-1] + b"\x01", "cut short or altered"),
        ("weights.safetensors", lambda _: pickle.dumps(print), "cut short or altered"),
        ("agent.json", lambda content: content[:99], "cut short or altered"),
        (
            "agent.json",
            lambda content: content.replace(b'"idle": false', b'"idle": true'),
            "altered",
        ),
        (
            "agent.json",
            lambda c: c.replace(b'"format_version": 2', b'"format_version": 9', 1),
            "newer",
        ),
        ("agent.json", lambda _: b"[]", "altered"),
    ],
)
def test_a_damaged_agent_is_refused_with_the_reason(saved_agent, name, edit, message):
    path = shutil.copytree(saved_agent, Path("agent")) / name
    path.write_bytes(edit(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        load_policy("agent", TOY)


def test_a_damaged_checkpoint_is_refused(saved_agent):
    path = shutil.copytree(saved_agent, Path("run")) / "checkpoint.safetensors"
    content = path.read_bytes()
    for damaged in (content[:-9], content[:50_000] + b"four" + content[50_004:]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="altered"):
            train(out="run", resume=True, report=False)


def test_an_agent_loads_without_unpickling_however_its_description_was_saved(
    saved_agent, monkeypatch
):
    expected = evaluate(TOY, saved_agent)[0].slices
    path = shutil.copytree(saved_agent, Path("agent")) / "agent.json"
    path.write_text(json.dumps(json.loads(path.read_text()), indent=4), "utf-16", newline="\r\n")
    with monkeypatch.context() as patch:
        for module, name in ((pickle, "load"), (pickle, "loads"), (torch, "load")):
            patch.delattr(module, name)
        agent = load_policy("agent", TOY)
    assert evaluate(TOY, agent)[0].slices == expected


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("congested", "trained on 2 slices, not 3"),
        (scenario(max_flows=4), 'max_flows = 3 in slice "s1", not 4'),
        (scenario(((0, 20), (0, 30))), r'channel_starts_mhz = \(0.0, 20.0\) in slice "s2"'),
    ],
)
def test_an_agent_is_refused_where_it_does_not_fit(saved_agent, other, message):
    with pytest.raises(InputError, match=message):
        evaluate(other, saved_agent)


def test_a_graph_agent_has_one_size_and_fits_any_network():
    small, large = (
        train(s, network="graph", steps=1, report=False) for s in (TOY, hexagonal_scenario(4))
    )
    assert len({(run.folder / "weights.safetensors").stat().st_size for run in (small, large)}) == 1
    (score,) = evaluate("congested", small.folder)
    assert 2.25 < score.isolation_cost < 9


def test_a_graph_agent_keeps_separate_groups_apart():
    network = Network(scenario(((0, 20), (0, 20), (50, 70), (50, 70)), max_flows=30))
    agent = Learner(config_for(network, {})).agent
    envs = gym.make_vec("RanSlice-v0", 2, scenario=network.scenario)
    envs.reset(seed=0)
    snapshot = envs.snapshot()
    snapshot.flows[:] = [[1, 1, 0, 0], [1, 1, 1, 9]]
    scores = agent.act(snapshot)
    assert agent.separable
    np.testing.assert_allclose(scores[0, :4], scores[1, :4], atol=1e-6)
    assert not np.allclose(scores[0, 4:], scores[1, 4:])


def test_a_model_from_a_users_own_script_is_scored_in_one_call():
    normalised = VecNormalize(RanSliceVecEnv(4, TOY, observe_loads=True))
    plain = PPO("MlpPolicy", normalised, n_steps=16, device="cpu").learn(64)
    masked = MaskablePPO(
        "MlpPolicy", gym.make("RanSlice-v0", scenario=TOY, action_mode="placement")
    )
    scores = evaluate(TOY, [plain, masked], flows=2000)
    assert [(s.policy, s.method) for s in scores] == [
        ("PPO", "exact"),
        ("MaskablePPO", "simulation"),
    ]
    with pytest.raises(InputError, match="PPO model does not fit congested: its actions"):
        evaluate("congested", plain)


@pytest.mark.parametrize(
    "name",
    [
        "hex-19",
        "three-services",
        *(pytest.param(n, marks=pytest.mark.release) for n in ("town", "uma-57")),
    ],
)
def test_each_pretrained_agent_on_a_large_network_earns_more_than_the_lt_in_the_same_states(name):
    """A simulation that settles would take minutes here."""
    envs = gym.make_vec("RanSlice-v0", 4, scenario=name)
    envs.reset(seed=0)
    agent, lt, network = load_policy("pretrained", name), load_policy("lt", name), envs.network
    earned = np.zeros(2)
    for _ in range(150):
        snapshot = envs.snapshot()
        weights = envs.graph.flow_value[np.arange(network.num_slices), snapshot.flows]
        actions = [policy.act(snapshot) for policy in (lt, agent)]
        for index, scores in enumerate(actions):
            active = active_channels(network.rate_model, snapshot.flows, scores, False)
            earned[index] += (weights * network.service_rates(active)).sum()
        envs.step(actions[1])
    assert earned[1] > earned[0]


@pytest.mark.parametrize(
    "name",
    [
        *("congested", "hex-7", "paper-multi", "paper-single", "two-cells"),
        pytest.param("hex-19", marks=pytest.mark.slow),
    ],
)
@pytest.mark.usefixtures("_without_gap")
def test_each_pretrained_agent_does_at_least_as_well_as_the_lt(name):
    lt, agent = evaluate(name, ["lt", "pretrained"], flows=10_000 if "hex" in name else 60_000)
    excess = agent.cost_over_lt
    assert excess.value + (excess.half_width or 0) < (
        0.003 if name in ("paper-single", "two-cells") else 0
    )
    assert lt.isolation_cost > 1


def test_a_forced_run_that_is_stopped_leaves_no_old_agent(saved_agent):
    def stop(*_):
        raise KeyboardInterrupt

    shutil.copytree(saved_agent, "run")
    with pytest.raises(KeyboardInterrupt):
        train(TOY, steps=300, seed=1, out="run", force=True, progress=stop, report=False)
    assert [path.name for path in Path("run").iterdir()] == ["checkpoint.safetensors"]
    assert train(out="run", resume=True, report=False).settings["seed"] == 1


def test_a_folder_that_another_run_has_just_claimed_is_passed_over():
    Path("runs/toy-ppo-seed0").mkdir(parents=True)
    assert (
        train(TOY, steps=1, report=False).folder
        == train(TOY, resume=True, report=False).folder
        == Path("runs/toy-ppo-seed0-2")
    )
