"""The quota task's own agent: one set of weights for any cells and slices."""

import numpy as np
import pytest
import torch

import analytic
import policies
from analytic import InputError
from analytic.network.layouts import random_networks
from analytic.queueing.measurements import usual_limit_s
from policies.agents.quota import LEVELS, BoundActor, Levels, SliceActor, SliceFeatures
from policies.quota import trainer
from policies.quota.branch_pi import _against_others, add_backlog, engine_of
from policies.quota.trainer import GeneralistPI, VariedPI
from policies.training import learner
from policies.training.settings import config_for
from ranslice_gym import QuotaTask, RanSliceQuotaVectorEnv
from ranslice_gym.sb3 import RanSliceQuotaVecEnv, RanSliceVecEnv
from tests.builders import with_quotas

QUICK = {"task": "quota", "steps": 64, "report": False, "hyperparameters": {"n_envs": 8}}


def test_the_order_of_the_slices_makes_no_difference():
    document, task = analytic.load_scenario(with_quotas(0)).to_mapping(), QuotaTask(report_memory=4)
    envs = RanSliceQuotaVectorEnv(4, document, report_memory=4)
    envs.reset(seed=0)
    for _ in range(30):
        seen = torch.from_numpy(envs.step(np.ones(envs.action_space.shape))[0])
    count, actor = len(document["slices"]), SliceActor(8, 2)
    logits = BoundActor(actor, analytic.Network(document), task).logits(seen)[0]
    backwards = analytic.Network(document | {"slices": document["slices"][::-1]})
    found = BoundActor(actor, backwards, task).logits(seen.view(4, count, -1).flip(1).flatten(1))
    torch.testing.assert_close(found[0].flip(0), logits)
    assert logits.std(dim=0).min() > 0


@pytest.mark.parametrize("step", [1, 5, 30, 100])
def test_its_minimums_never_need_scaling_down(step):
    network, task = analytic.Network("one-gnb"), QuotaTask(ratio_step=step)
    choices = torch.from_numpy(np.random.default_rng(0).integers(LEVELS, size=(3, 500, 2)))
    asked = task.decisions(network, None, Levels(network, task)(choices).numpy())
    assert np.maximum(asked[:, :3], [5, 0, 0]).sum(axis=1).max() <= 100
    assert asked[:, :3].max() > 50 or step == 100


@pytest.mark.parametrize("delay", [0, 2])
def test_a_branch_with_the_same_action_has_the_same_period(delay):
    envs = RanSliceQuotaVecEnv(3, "two-cells", fidelity="flow", report_delay=delay)
    copies = RanSliceQuotaVecEnv(6, "two-cells", fidelity="flow")
    envs.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (20, 3, 8))
    for own in actions:
        copies.engine.take_states(envs.engine)
        assert (copies.step(own.repeat(2, 0))[1] == envs.step(own)[1].repeat(2)).all()
        reports = copies.engine.simulator.periods.reports[:, 0, 0]
        assert reports == pytest.approx(copies.engine.extras["prb_utilisation"], abs=1e-6)


@pytest.mark.parametrize(
    ("given", "algo"),
    [
        ({}, "branch-pi"),
        ({"random_layouts": True}, "branch-pi"),
        ({"vary_conditions": True}, "branch-pi"),
        ({"vary_conditions": True, "algo": "ppo"}, None),
        ({"observations": "counts"}, "ppo"),
        ({"max_violations": 0.1}, "ppo"),
        ({"network": "cells"}, "ppo"),
        ({"algo": "branch-pi", "reward": "spectrum"}, None),
        ({"algo": "ppo", "network": "slices"}, None),
        ({"random_layouts": True, "observations": "counts"}, None),
    ],
    ids=str,
)
def test_it_is_the_default_wherever_it_can_learn(given, algo):
    network, keywords = analytic.Network("one-gnb"), {"task": "quota"} | given
    if algo:
        assert config_for(network, keywords).algo == algo
    else:
        with pytest.raises(InputError, match="branch-pi"):
            config_for(network, keywords)


def test_it_is_a_stable_baselines3_model_that_saves_and_loads():
    envs = RanSliceQuotaVecEnv(4, "one-gnb", reward="sla")
    model = policies.BranchPI("SlicePolicy", envs, seed=0).learn(80)
    model.save("model")
    seen, again = envs.step(np.ones((4, 6)))[0], policies.BranchPI.load("model", envs)
    assert (again.predict(seen)[0] == model.predict(seen)[0]).all()
    assert policies.evaluate("one-gnb", again.learn(8), flows=1_000)[0].task == QuotaTask()
    with pytest.raises(InputError, match="needs a RanSliceQuotaVecEnv"):
        policies.BranchPI("SlicePolicy", RanSliceVecEnv(2))


def test_the_generalist_is_fine_tuned_and_the_run_resumed():
    run = policies.train("two-cells", **QUICK, start_from="generalist", out="run")
    longer = policies.train(out="run", resume=True, steps=128, report=False)
    assert (
        longer.agent.shape
        == run.agent.shape
        == policies.load_policy("generalist", "one-gnb", task="quota").shape
    )


@pytest.mark.parametrize(
    "delay", [pytest.param(0, marks=pytest.mark.release), pytest.param(1, marks=pytest.mark.slow)]
)
def test_it_learns_to_halve_the_violations_of_one_cell(delay):
    run = policies.train("one-gnb", task="quota", steps=80_000, report=False, action_delay=delay)
    static, agent = policies.evaluate("one-gnb", ["static", run.agent], flows=100_000)
    assert agent.sla_violations.value < static.sla_violations.value / 2


def test_the_shipped_agents_halve_the_violations_of_one_cell():
    names = ["static", "pretrained", "generalist"]
    static, *agents = policies.evaluate("one-gnb", names, task="quota", flows=30_000)
    assert all(agent.sla_violations.value < static.sla_violations.value / 2 for agent in agents)


@pytest.mark.release
def test_the_shipped_agents_have_a_fraction_of_the_violations_of_fixed_ratios():
    names = ["static", "pretrained", "generalist"]
    static, *agents = policies.evaluate("city-services", names, task="quota", flows=30_000)
    assert all(own.sla_violations.value < static.sla_violations.value / 4 for own in agents)


@pytest.mark.slow
def test_it_trains_on_random_layouts(monkeypatch):
    monkeypatch.setattr(GeneralistPI, "_layouts_at_a_time", 2)
    few = {"steps": 240, "hyperparameters": {"n_envs": 2}}
    run = policies.train("one-gnb", **QUICK | few, random_layouts=True)
    assert run.agent.shape.kind == "slices"
    assert run.curve[-1].steps >= 240


@pytest.mark.parametrize("stated", [{}, {"period_s": 0.2, "observed_reports": "standard"}], ids=str)
def test_varied_conditions_cover_all_but_those_that_were_stated(stated):
    envs = RanSliceQuotaVecEnv(2, "one-gnb", reward="sla", report_memory=4, **stated)
    model = VariedPI("SlicePolicy", envs, seed=0)
    engines = [engine_of(model._new_layout()[0]) for _ in range(24)]
    tasks = [engine.options.task for engine in engines]
    assert {task.period_s for task in tasks} == ({0.2} if stated else {0.1, 0.2, 0.5, 1})
    assert len({task.exposed for task in tasks}) == (1 if stated else 3)
    assert {task.report_delay for task in tasks} == {0, 1, 2}
    assert {engine.network.scenario.radio.gnb for engine in engines} == {"standard", "srsran"}
    loads = [engine.network.arrival_rate[0] / 20 for engine in engines]
    assert min(loads) < 0.8 < 1.3 < max(loads)


@pytest.mark.parametrize("reports", [None, "standard", "srsran"])
def test_a_trained_agent_leaves_a_crowded_cell_to_its_own_ratios(reports):
    options = {"reward": "sla", "report_memory": 16, "observed_reports": reports}
    envs = RanSliceQuotaVecEnv(2, "one-gnb", **options)
    model = policies.BranchPI("SlicePolicy", envs, seed=0).learn(2)
    with torch.no_grad():
        # It would pause every slice.
        model.policy.actor.head.bias[-1] = 1e3
    envs.seed(0)
    envs.reset()
    for _ in range(300):
        seen = envs.step(np.array([[-1, 1] * 3, [-1, 1] * 2 + [-1, -1]]))[0]
    assert model.predict(seen)[0][:, 1::2].tolist() == [[-1] * 3, [1] * 3]


@pytest.mark.parametrize(("reward", "ends"), [("sla", True), ("cost", False)])
def test_under_slas_a_faint_wish_to_pause_yields_to_a_slice_that_waits_long(reward, ends):
    scenario = analytic.load_scenario("one-gnb", loads={"files": 0.05})
    envs = RanSliceQuotaVecEnv(64, scenario, reward=reward, report_memory=16)
    model = policies.BranchPI("SlicePolicy", envs, seed=0).learn(64)
    with torch.no_grad():
        model.policy.actor.head.weight.zero_()
        model.policy.actor.head.bias[-1] = model.policy.actor.head.bias[LEVELS] + 0.25
    envs.seed(0)
    envs.reset()
    for _ in range(150):
        seen = envs.step(np.tile([-1, 1, -1, 1, -1, -1], (64, 1)))[0]
    is_resumed = model.predict(seen)[0][:, -1] == 1
    waited_s = envs.engine.extras["oldest_delay_s"][:, 2]
    assert set(is_resumed[waited_s > 3]) == {ends}
    assert set(is_resumed[waited_s < 0.5]) == {False}


@pytest.mark.parametrize("branches", [2, 4])
def test_a_cell_is_credited_with_the_interference_that_it_spared(branches):
    envs = RanSliceQuotaVecEnv(1, "city-services", reward="sla")
    trials = policies.BranchPI("SlicePolicy", envs, branches=branches)._collector_for(envs)
    features, generator = trials.bound.features, torch.Generator().manual_seed(0)
    graph, power = features.graph, features.mean_power.transpose(1, 2)[..., None]
    power = power.expand(-1, -1, 2000, -1)
    branch = torch.randint(branches, (21, 2000), generator=generator)
    is_own = torch.nn.functional.one_hot(branch, branches).float()
    # Every cell pauses in its branch, and a slice saves what it no longer hears.
    used, saved = 1 - is_own, _against_others(graph.from_neighbours(power, is_own))
    credits = trials._saved_around(saved, used, power, branch)
    spared = graph.from_listeners(power, torch.ones(63, 2000, 1))[:, 0, 0]
    assert (credits * is_own).sum(2).mean(1) == pytest.approx(spared, rel=0.1)
    if branches > 2:
        with_own_effects = saved + 5 * _against_others(is_own[graph.home])
        again = trials._saved_around(with_own_effects, used, power, branch)
        torch.testing.assert_close(again, credits, atol=1e-3, rtol=1e-3)


def test_each_cell_of_a_random_layout_has_services_of_its_own():
    generator, layout = np.random.default_rng(0), analytic.hexagonal_scenario(7, channels=1)
    measured = random_networks._measured(layout.to_mapping(), generator)
    scenario = random_networks.with_random_services(measured, generator, 0.1)
    assert len({provider.flow_size_mbit for provider in scenario.providers}) > 14
    assert len({own.provider for own in scenario.slices}) == len(scenario.slices)
    assert analytic.Network(scenario).arrival_rate.all()


def test_services_keep_their_pace_at_a_long_period():
    generator, layout = np.random.default_rng(0), analytic.hexagonal_scenario(7, channels=1)
    measured = random_networks._measured(layout.to_mapping(), generator)
    usual, slow = (
        random_networks.with_random_services(measured, np.random.default_rng(1), period_s).providers
        for period_s in (0.1, 1.0)
    )
    for key in "flow_size_mbit", "max_delay_s", "min_throughput_mbps":
        assert [getattr(own, key) for own in slow] == [getattr(own, key) for own in usual]


@pytest.mark.parametrize(("algorithm", "ratio"), [(GeneralistPI, 40), (policies.BranchPI, 0)])
def test_a_generalist_has_one_logit_for_keeping_a_ratio(algorithm, ratio):
    envs = RanSliceQuotaVecEnv(1, "one-gnb", reward="sla", report_memory=16)
    model = algorithm("SlicePolicy", envs, seed=0).learn(1)
    with torch.no_grad():
        model.policy.actor.head.weight.zero_()
        model.policy.actor.head.bias[:LEVELS] = torch.tensor([0, 2, 1, 0])
    minimums = 50 * (model.predict(envs.reset())[0][0, ::2] + 1)
    # The second level is 0%, which is the own ratio of files, but not that of video.
    assert minimums[1:] == pytest.approx([0, ratio], abs=1e-3)


def test_a_generalist_learns_from_earlier_trials_and_keeps_a_bounded_number(monkeypatch):
    monkeypatch.setattr(trainer, "_LESSONS", 5)
    envs = RanSliceQuotaVecEnv(2, "one-gnb", reward="sla", report_memory=16)
    model = GeneralistPI("SlicePolicy", envs, seed=0).learn(2)
    trials, seen = model._collector, envs.reset()
    are_new = [model._decide(trials, seen)[1] is model._lessons[-1] for _ in range(30)]
    assert len(model._lessons) == 5
    assert 0 < sum(are_new) < 15
    model.save("model")
    assert GeneralistPI.load("model")._lessons is None


def test_a_stopped_generalist_of_an_earlier_format_keeps_its_width_and_caution(monkeypatch):
    monkeypatch.setattr(GeneralistPI, "_new_layout", policies.BranchPI._new_layout)
    with monkeypatch.context() as earlier:
        earlier.setattr(learner, "FORMAT_VERSION", 3)
        earlier.setattr(trainer, "_VARIED_WIDTH", 48)
        policies.train("two-cells", **QUICK, random_layouts=True, out="run")
    agent = policies.train(out="run", resume=True, **QUICK | {"steps": 128}).agent
    assert agent.shape.width == 48
    assert policies.load_policy("run", "two-cells").training["hyperparameters"]["caution"] == 0.7


def test_the_prbs_that_a_slice_used_are_told_from_its_volume_and_cqi():
    task = QuotaTask(observed_reports="srsran", report_memory=16)
    envs = RanSliceQuotaVectorEnv(64, "one-gnb", fidelity="flow", **vars(task))
    envs.reset(seed=0)
    for _ in range(100):
        seen, *_, info = envs.step(np.tile([-1, 1], (64, 3)))
    guessed = SliceFeatures(envs.network, task)(torch.from_numpy(seen))[0][1:, :, 17].T.numpy()
    used = info["prb_utilisation"][:, 1:]
    assert np.abs(guessed - used).mean() < 0.3 * np.abs(used - used.mean()).mean()


@pytest.mark.parametrize(
    ("seen", "price"),
    [({}, 0.2), ({"observed_reports": "srsran"}, 0.8), ({"report_delay": 1}, 0.8)],
)
def test_a_pause_costs_the_share_of_its_limit_for_which_a_flow_waits(seen, price):
    envs = RanSliceQuotaVecEnv(16, "one-gnb", reward="sla", **seen)
    trials = policies.BranchPI("SlicePolicy", envs, seed=0)._collector_for(envs)
    envs.reset()
    for _ in range(20):
        envs.step(np.tile([-1, 1, -1, 1, -1, -1], (16, 1)))
    engine, prices = envs.engine, trials._price_of_caps(envs.engine).numpy()
    shares_per_s = engine.extras["active_users"][:, 2] / usual_limit_s(envs.network)[2]
    assert not prices[:2].any()
    assert shares_per_s.any()
    assert prices[2] == pytest.approx(price * shares_per_s * engine.tables.weights[:, 2])


def test_varied_conditions_keep_a_stated_load_profile():
    profile = {"video": [(0, 1.0), (5, 2.0)]}
    envs = RanSliceQuotaVecEnv(2, "one-gnb", reward="sla", load_profile=profile)
    layout = VariedPI("SlicePolicy", envs, seed=0)._new_layout()[0]
    assert engine_of(layout).options.traffic.load_profile == profile


def test_a_backlog_has_full_buffers_and_overdue_flows_and_drains():
    envs = RanSliceQuotaVecEnv(64, "one-gnb", reward="sla")
    envs.seed(0)
    envs.reset()
    add_backlog(envs.engine, np.random.default_rng(0))
    filled, uncapped = envs.engine.state.flows / [6, 10, 10], np.tile([-1, 1], (64, 3))
    assert filled.max() == 1
    assert 0.3 < filled.mean() < 0.6
    envs.step(uncapped)
    assert envs.engine.extras["oldest_delay_s"][:, 2].max() > 20
    for _ in range(600):
        envs.step(uncapped)
    assert (envs.engine.state.flows / [6, 10, 10]).mean() < 0.2
