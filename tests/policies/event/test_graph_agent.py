import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import StopTrainingOnMaxEpisodes
from stable_baselines3.common.vec_env import VecMonitor

import policies
from analytic import InputError, Network, hexagonal_scenario, load_scenario
from analytic.network.layouts.random_networks import random_scenarios
from analytic.queueing.single_queue import zero_interference
from policies import evaluate, load_policy, train
from policies.event import trainer
from policies.event.channel_sets import ChannelSets
from policies.event.collector import MeanFieldCritic
from policies.training.settings import config_for
from ranslice_gym.sb3 import RanSliceVecEnv
from tests.builders import apart, scenario

TOY = load_scenario(scenario(load=1.2))


@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.parametrize("flows", [0, 1, 2, 4, 6])
def test_channel_sets_match_plain_enumeration(flows, idle):
    generator = np.random.default_rng(flows)
    logits, payoffs = generator.normal(size=(2, 1, 4))
    sets = np.array(list(itertools.product([0.0, 1.0], repeat=4)))
    sets = sets[sets.sum(1) <= flows] if idle else sets[sets.sum(1) == min(flows, 4)]
    variable = torch.tensor(logits[0], requires_grad=True)
    chances = (torch.tensor(sets) @ variable).softmax(0)
    (chances @ torch.tensor(sets @ payoffs[0])).backward()
    ours = ChannelSets(np.array([4]), idle)
    np.testing.assert_allclose(
        ours.gradient(logits, np.array([[flows]]), payoffs)[0], variable.grad, atol=1e-6
    )
    drawn = ours.sample(logits.repeat(20_000, 0), np.full((20_000, 1), flows), generator)
    np.testing.assert_allclose(
        (drawn[:, None] == sets).all(2).mean(0), chances.detach(), atol=0.015
    )


@pytest.mark.parametrize("idle", [False, True])
def test_slices_of_unlike_sizes_draw_their_channel_sets_apart(idle):
    generator, counts = np.random.default_rng(0), np.array([1, 30, 4])
    logits, payoffs = 20 * generator.normal(size=(2, 50, counts.sum()))
    flows, sets = generator.integers(counts + 2, size=(50, 3)), ChannelSets(counts, idle)
    gradient, drawn = sets.gradient(logits, flows, payoffs), sets.sample(logits, flows, generator)
    for index, channels in enumerate(np.split(np.arange(counts.sum()), counts.cumsum()[:-1])):
        alone = ChannelSets(counts[[index]], idle)
        expected = alone.gradient(logits[:, channels], flows[:, [index]], payoffs[:, channels])
        np.testing.assert_allclose(gradient[:, channels], expected, atol=1e-6)
        spare = flows[:, index].clip(max=counts[index]) - drawn[:, channels].sum(axis=1)
        assert (spare >= 0).all() if idle else not spare.any()


def test_with_no_interference_the_critic_keeps_the_rewards_flow_values():
    network = Network(apart())
    critic, ideal = MeanFieldCritic(network, trust=1.0), zero_interference(network)
    flows = np.arange(6)[:, None].repeat(2, axis=1)
    critic.observe(flows, np.full(6, 50.0), ideal.service_rate.T, np.zeros((6, 2)))
    critic.update()
    np.testing.assert_allclose(critic.flow_value, ideal.flow_value, rtol=1e-6)
    critic.observe(flows, np.full(6, 1e4), ideal.service_rate.T / 1.5, np.zeros((6, 2)))
    critic.update()
    assert (critic.flow_value[:, 1:3] > ideal.flow_value[:, 1:3]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "idle"),
    [("graph", False), ("graph", True), ("mean-field", False), ("mean-field", True)],
)
@pytest.mark.usefixtures("_without_gap")
def test_it_learns_to_beat_the_lt_and_saves_what_it_learnt(network, idle):
    grid = hexagonal_scenario(3, channels=3, utilisation=1.1)
    run = train(grid, algo="graph-pg", network=network, steps=64 * 400, idle=idle, report=False)
    agent, _ = evaluate(grid, [run.folder, "lt"], method="simulation", flows=10_000)
    assert agent.cost_over_lt.value + agent.cost_over_lt.half_width < 0
    saved = load_policy(run.folder, grid).module.state_dict()
    assert all(torch.equal(saved[k], v) for k, v in run.agent.module.state_dict().items())


@pytest.mark.parametrize("policy", ["GraphPolicy", "MeanFieldPolicy"])
def test_it_is_an_sb3_algorithm(policy):
    envs = VecMonitor(RanSliceVecEnv(4, TOY, observe_channels=True, horizon_s=5))
    model = policies.GraphPG(policy, envs, seed=0, tensorboard_log="board")
    model.learn(10**6, StopTrainingOnMaxEpisodes(2), log_interval=2)
    assert 8 <= model.num_timesteps < 2000
    assert list(Path("board").rglob("events.out.*"))
    model.save("model.zip")
    observations = envs.reset()
    actions = model.predict(observations, deterministic=True)[0]
    loaded = policies.GraphPG.load("model.zip")
    np.testing.assert_array_equal(loaded.predict(observations, deterministic=True)[0], actions)
    assert envs.action_space.contains(loaded.predict(observations[0])[0])
    assert evaluate(TOY, model, flows=2000)[0].method == "simulation"
    with pytest.raises(InputError, match="observe_channels=True"):
        policies.GraphPG("GraphPolicy", RanSliceVecEnv(1, TOY))


@pytest.mark.parametrize(
    ("name", "settings", "algo"),
    [
        ("congested", {}, "ppo"),
        ("paper-multi", {}, "ppo"),
        ("hex-7", {}, "graph-pg"),
        ("hex-19", {"idle": True}, "graph-pg"),
        ("hex-19", {"network": "graph"}, "ppo"),
        ("hex-19", {"vary_loads": True}, "ppo"),
        ("congested", {"reassignment_cost": 0.1}, "graph-pg"),
    ],
)
def test_it_is_the_default_where_it_is_the_better_choice(name, settings, algo):
    assert config_for(Network(name), settings).algo == algo


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"algo": "graph-pg", "reward": "cost"}, 'cannot go with the reward "cost"'),
        ({"algo": "sac", "reassignment_cost": 1.0}, "need the algorithm graph-pg"),
        ({"algo": "ppo", "network": "mean-field"}, "need the algorithm graph-pg"),
        ({"start_from": "lt"}, "only a trained agent"),
        ({"start_from": "generalist", "algo": "ppo"}, "cannot start this run"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        train(TOY, **settings, report=False)


@pytest.mark.parametrize("source", ["generalist", "pretrained"])
def test_fine_tuning_starts_from_the_agent_and_changes_it(source):
    before = load_policy(source, "congested").module.state_dict()
    run = train(
        "congested", start_from=source, steps=4097 if source == "pretrained" else 640, report=False
    )
    changes = [(run.agent.module.state_dict()[k] - v).abs().max() for k, v in before.items()]
    assert 0 < max(changes) < 0.05
    assert (
        f"--from {source}"
        in json.loads((run.folder / "agent.json").read_text())["training"]["command"]
    )


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 4200), ("graph-pg", 320)])
def test_a_finished_run_can_be_trained_further(algo, steps):
    first = train(TOY, algo=algo, steps=steps, report=False)
    weights = (first.folder / "weights.safetensors").read_bytes()
    further = train(TOY, algo=algo, steps=3 * steps, resume=True, report=False)
    assert (further.folder, further.settings["steps"]) == (first.folder, 3 * steps)
    assert further.curve[: len(first.curve)] == first.curve
    assert further.curve[-1].steps >= 3 * steps
    assert (first.folder / "weights.safetensors").read_bytes() != weights


@pytest.mark.slow
def test_a_price_makes_the_agent_reassign_less():
    runs = [
        train("hex-7", start_from="generalist", steps=64 * 150, reassignment_cost=c, report=False)
        for c in (0.0, 0.1)
    ]
    free, priced = evaluate("hex-7", [run.agent for run in runs], flows=2000)
    assert priced.reassignments_per_event.value < 0.75 * free.reassignments_per_event.value


def test_random_layouts_differ_and_are_loaded_within_bounds():
    networks = [Network(s) for s in itertools.islice(random_scenarios(np.random.default_rng(3)), 4)]
    assert [network.scenario.area is None for network in networks] == [True, False] * 2
    assert len({network.num_channels for network in networks}) == 4
    for network in networks:
        saturated = network.service_rates(np.ones((1, network.num_channels), bool))[0]
        assert 0.35 < np.median(network.arrival_rate / saturated) < 1.3


def test_the_generalist_trains_on_new_layouts_in_turn(monkeypatch):
    made = []
    stream = (made.append(n) or hexagonal_scenario(2 + n % 3) for n in itertools.count())
    monkeypatch.setattr(trainer, "random_scenarios", lambda generator: stream)
    monkeypatch.setattr(trainer.GeneralistPG, "_layouts_at_a_time", 2)
    monkeypatch.setattr(trainer.GeneralistPG, "_steps_per_layout", 4)
    run = train(TOY, random_layouts=True, steps=64 * 27, report=False)
    assert (len(made), run.settings["algo"]) == (6, "graph-pg")


@pytest.mark.slow
def test_the_generalist_beats_the_lt_on_a_layout_of_another_kind():
    grid = hexagonal_scenario(6, slices_per_cell=2, channels=2, reuse="fractional", seed=5)
    agent, _ = evaluate(grid, ["generalist", "lt"], flows=6000)
    assert agent.cost_over_lt.value + agent.cost_over_lt.half_width < 0
