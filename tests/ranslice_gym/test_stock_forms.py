"""The ids for stock algorithms: the bandit, the new actions and the quiet reward."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import policies
from analytic import InputError, Network, ResultWarning
from policies import suite
from ranslice_gym.sb3 import RanSliceVecEnv

STOCK_IDS = {
    "RanSliceBandit-v0": "congested",
    "RanSliceControl-v1": "two-cells",
    "RanSliceQuota-v1": "two-cells",
}


def sampled(space, count):
    space.seed(0)
    return [space.sample() for _ in range(count)]


def test_a_bandit_walks_the_event_tasks_own_path_and_is_paid_its_reward_per_second():
    bandit, plain = (gym.make(name, horizon_s=5) for name in ("RanSliceBandit-v0", "RanSlice-v1"))
    assert (bandit.reset(seed=1)[0] == plain.reset(seed=1)[0]).all()
    runs = 0
    for action in sampled(plain.action_space, 300):
        observation, reward, _, truncated, info = plain.step(action)
        _, rate, terminated, is_cut, _ = bandit.step(action)
        assert (terminated, is_cut) == (True, False)
        assert rate * info["dt"] == pytest.approx(reward)
        runs += truncated
        assert (bandit.reset()[0] == (plain.reset()[0] if truncated else observation)).all()
    assert runs > 2


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_a_vector_bandit_follows_single_ones(mode):
    options = {"horizon_s": 2, "observe_channels": True}
    native = gym.make_vec("RanSliceBandit-v0", 3, autoreset_mode=mode, **options)
    looped = gym.make_vec("RanSliceBandit-v0", 3, "sync", {"autoreset_mode": mode}, **options)
    assert data_equivalence(native.reset(seed=2), looped.reset(seed=2), exact=True)
    for step, actions in enumerate(sampled(native.action_space, 120)):
        ours, theirs = native.step(actions), looped.step(actions)
        assert data_equivalence(ours[:4], theirs[:4], exact=True)
        mask = ours[2] if mode.name == "DISABLED" else ours[2] & [step % 5 == 0, False, False]
        if mask.any() and mode.name != "SAME_STEP":
            ours, theirs = (e.reset(options={"reset_mask": mask})[0] for e in (native, looped))
            assert (ours == theirs).all()


def test_sb3_does_not_bootstrap_from_a_bandits_next_state():
    native, looped = (
        RanSliceVecEnv(2, "congested", bandit=True),
        make_vec_env("RanSliceBandit-v0", 2, 5),
    )
    native.seed(5)
    assert (native.reset() == looped.reset()).all()
    for actions in np.reshape(sampled(native.action_space, 40), (20, 2, -1)):
        ours, theirs = native.step(actions), looped.step(actions)
        assert data_equivalence(ours[:3], theirs[:3], exact=True)
        assert ours[2].all()
        assert not any(info["TimeLimit.truncated"] for info in ours[3])


@pytest.mark.parametrize("options", [{"reward": "cost"}, {"reassignment_cost": 0.1}])
def test_a_bandit_refuses_a_reward_that_no_single_decision_explains(options):
    with pytest.raises(InputError, match="bandit"):
        gym.make("RanSliceBandit-v0", **options)


@pytest.mark.parametrize("scenario", ["two-cells", "one-gnb", "three-services"])
@pytest.mark.parametrize(
    ("env_id", "task", "mode"),
    [
        ("RanSliceControl-v1", "control", "scores"),
        ("RanSliceQuota-v1", "quota", "offsets"),
        ("RanSliceQuota-v1", "quota", "levels"),
    ],
)
def test_zeros_act_as_static_does(scenario, env_id, task, mode):
    usual = {"control": "scores", "quota": "ratios"}[task]
    env, stated = (gym.make(env_id, scenario=scenario, action_mode=m) for m in (mode, usual))
    static = policies.load_policy("static", scenario, task=task)
    env.reset(seed=0), stated.reset(seed=0)
    for _ in range(20):
        theirs = stated.step(static.act(stated.unwrapped.snapshot())[0])
        assert data_equivalence(env.step(np.zeros(env.action_space.shape)), theirs, exact=True)


def test_a_channel_goes_to_its_owner_or_another_slice_or_stays_off():
    env = gym.make("RanSliceControl-v1", min_channels=0)
    env.reset(seed=0)
    # West has one channel for web and two for video, and east the reverse.
    for action, channels in (([0] * 6, [1, 2, 2, 1]), ([1, 2, 0, 2, 2, 1], [0, 2, 1, 0])):
        assert env.step(action)[4]["channels"].tolist() == channels
    limited = gym.make("RanSliceControl-v1")
    limited.reset(seed=0)
    assert limited.step([2] * 6)[4]["channels"].tolist() == [1] * 4
    assert gym.make("RanSliceControl-v1", reslice=False).action_space.nvec.tolist() == [2] * 6


def mean_rewards(env_id, act, **options):
    """Each sub-environment's mean and variance, after a warm-up."""
    envs = gym.make_vec(env_id, 400, horizon_s=1e4, period_s=0.5, **options)
    envs.reset(seed=0)
    rewards = [envs.step(act(envs.unwrapped.snapshot().flows))[1] for _ in range(400)][50:]
    return np.mean(rewards, axis=0), np.reshape(rewards, (-1, 10, 400)).mean(axis=1).var()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"fidelity": "flow", "flow_sizes": "fixed"},
        {"load_profile": [(0, 0.5), (100, 1.5)]},
        {"flow_scheduler": "soonest-end"},
    ],
    ids=str,
)
def test_the_quiet_reward_ranks_policies_as_the_cost_does(options):
    """What it adds has a mean of 0 under any policy, even one that blocks most flows."""
    costs = []
    for act in (
        lambda flows: np.zeros(flows.shape),
        lambda flows: np.where(flows >= 2, 6, 1),
        lambda flows: np.tile([1, 3, 3, 1], (len(flows), 1)),
    ):
        plain, quiet = (
            mean_rewards("RanSliceQuota-v1", act, reward=reward, **options)[0]
            for reward in ("cost", "quiet")
        )
        added = quiet / 0.03 - plain
        assert abs(added.mean()) < 4 * added.std() / len(added) ** 0.5 < 0.05
        costs.append(plain.mean())
    assert np.diff(np.sort(costs)).min() > 0.1


def test_the_quiet_reward_has_the_exact_cost_as_its_mean_and_less_noise():
    (exact,) = policies.evaluate("two-cells", "static", period_s=0.5, reslice=True)
    (_, noise), (quiet, quiet_noise) = (
        mean_rewards(
            "RanSliceControl-v1",
            lambda flows: np.zeros((400, 12)),
            reward=reward,
            action_mode="scores",
        )
        for reward in ("cost", "quiet")
    )
    assert 1 - quiet.mean() / 0.03 == pytest.approx(exact.isolation_cost, rel=0.01)
    assert quiet_noise / 0.03**2 < noise


def test_a_trace_gets_no_variate_since_its_sizes_may_differ_from_the_stated_ones():
    arrivals = {"time_s": np.arange(1, 50) / 10, "slice": [0] * 49, "size_mbit": [500] * 49}
    plain, quiet = (
        gym.make("RanSliceControl-v1", reward=reward, arrivals=arrivals)
        for reward in ("cost", None)
    )
    plain.reset(seed=0), quiet.reset(seed=0)
    for action in sampled(plain.action_space, 10):
        assert quiet.step(action)[1] == pytest.approx(0.03 * plain.step(action)[1])


def test_a_scenario_with_an_sla_is_paid_for_it_in_the_model_that_scores_it():
    env = gym.make("RanSliceQuota-v1", scenario="one-gnb").unwrapped
    assert (env.reward, env.fidelity) == ("sla", "flow")
    env = gym.make("RanSliceQuota-v1").unwrapped
    assert (env.reward, env.fidelity) == ("quiet", "averaged")


@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        *((env_id, {}) for env_id in STOCK_IDS),
        ("RanSliceBandit-v0", {"idle": True}),
        ("RanSliceQuota-v1", {"action_mode": "offsets", "period_s": 0.3, "ratio_step": 10}),
    ],
)
def test_a_model_is_scored_exactly_with_no_argument_and_alike_once_reloaded(env_id, options):
    model = PPO("MlpPolicy", gym.make(env_id, **options), n_steps=64, seed=0).learn(64)
    (held,) = policies.evaluate(STOCK_IDS[env_id], model)
    assert held.method == "exact"
    assert held.idle == options.get("idle", False)
    model.save("model")
    with pytest.warns(ResultWarning, match="trained with no wrapper"):
        (reloaded,) = policies.evaluate(STOCK_IDS[env_id], PPO.load("model"))
    assert reloaded == held


def held_and_reloaded(env):
    model = PPO("MlpPolicy", env, seed=0)
    model.save("model")
    return model, PPO.load("model")


@pytest.mark.filterwarnings("ignore:the PPO model holds no open")
def test_offsets_are_not_taken_for_ratios_where_a_wrapper_replaced_the_action_space():
    env = gym.wrappers.RescaleAction(gym.make("RanSliceQuota-v1", action_mode="offsets"), -1, 1)
    held, reloaded = policies.evaluate("two-cells", held_and_reloaded(env))
    assert reloaded.isolation_cost == pytest.approx(held.isolation_cost)


@pytest.mark.filterwarnings("ignore::analytic.ResultWarning")
def test_a_model_that_had_a_scheduler_function_keeps_its_other_options_and_asks_for_that():
    newest = {"flow_scheduler": lambda flows: -1}
    held, reloaded = held_and_reloaded(
        gym.make("RanSliceQuota-v1", scenario="one-gnb", action_mode="offsets", **newest)
    )
    (expected,) = policies.evaluate("one-gnb", held, flows=1_000)
    (found,) = policies.evaluate("one-gnb", policies.Sb3Model(reloaded, **newest), flows=1_000)
    assert found == expected
    with pytest.raises(InputError, match="Give Sb3Model its flow_scheduler"):
        policies.evaluate("one-gnb", reloaded, flows=1_000)


@pytest.mark.parametrize(
    ("task", "mode"), [("control", "channels"), ("quota", "levels"), ("quota", "offsets")]
)
def test_train_says_where_the_stock_action_modes_belong(task, mode):
    with pytest.raises(InputError, match=f'"{mode}" is only for the environment'):
        policies.train("two-cells", task=task, action_mode=mode, steps=64)


@pytest.mark.parametrize(
    ("task", "env_id"), [*zip(suite.tasks(quick=True), STOCK_IDS, strict=True)]
)
def test_the_suite_gives_the_same_forms(task, env_id):
    fixed = {name: value for name, value in task.options.items() if name != "reward"}
    ours, theirs = suite.EnvironmentMaker(task)(stock=True), gym.make(env_id, **fixed)
    steps = sampled(theirs.action_space, 20)
    trajectories = ([env.reset(seed=0), *map(env.step, steps)] for env in (ours, theirs))
    assert data_equivalence(*trajectories, exact=True)


def test_a_stock_form_never_changes_what_a_task_of_the_suite_is_about():
    made = {
        name: suite.EnvironmentMaker(*suite.tasks(name))(stock=True).unwrapped
        for name in ("event/long-horizon", "control/late-reports", "control/least-spectrum")
    }
    assert [env.reward for env in made.values()] == ["cost", "sla", "spectrum"]
    with pytest.raises(InputError, match="fixes reward"):
        suite.EnvironmentMaker(*suite.tasks("control/late-reports"))(reward="quiet")


def in_order(order):
    return lambda snapshot: np.tile(order, (len(snapshot.flows), 1))


def test_no_fixed_order_of_channels_beats_the_event_tasks_best_static():
    generator = np.random.default_rng(0)
    orders = [in_order(generator.random(6)) for _ in range(12)]
    best, *others = policies.evaluate("two-cells", ["best-static", *orders])
    assert (best.method, best.task) == ("exact", None)
    costs = [score.isolation_cost for score in others]
    assert min(costs) == pytest.approx(best.isolation_cost) != max(costs)


def test_best_static_leaves_channels_off_only_if_flows_may_wait():
    network = Network("congested")
    full = policies.Snapshot(network, network.max_flows[None], False)
    policy = policies.load_policy("best-static", "congested")
    assert (policy.act(full) > -0.5).all()
    working, idling = (
        policies.evaluate("congested", policy, idle=idle)[0] for idle in (False, True)
    )
    assert idling.isolation_cost < working.isolation_cost / 2
