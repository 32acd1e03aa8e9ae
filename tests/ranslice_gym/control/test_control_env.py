import copy
import itertools
import pickle
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.env_util import make_vec_env

from analytic import InputError, Network
from ranslice_gym.multi_agent import RanSliceControlParallelEnv
from ranslice_gym.sb3 import RanSliceControlVecEnv
from tests.builders import scenario, shared_cells, with_slas

with warnings.catch_warnings():
    # PettingZoo's test package imports its own environments in a way that it has deprecated.
    warnings.simplefilter("ignore")
    from pettingzoo.test import parallel_api_test

ID = "RanSliceControl-v0"
KEYS = ("action_mode", "observations", "reward", "reslice")
MODES = [
    dict(zip(KEYS, values, strict=True))
    for values in itertools.product(
        ("scores", "shares"), ("counts", "reports"), ("cost", "sla"), (True, False)
    )
]
VARIANTS = [
    {},
    {"action_mode": "shares", "observations": "reports", "report_delay": 2, "report_memory": 4},
    {"scenario": shared_cells(0, hot_spots=True), "fidelity": "flow", "flow_sizes": "pareto"},
    {"vary_loads": True, "observe_loads": True, "reward": "sla"},
]


def actions(space, count):
    space = copy.deepcopy(space)
    space.seed(0)
    return [space.sample() for _ in range(count)]


def episode(env, choose=None, seed=0):
    env.reset(seed=seed)
    env.action_space.seed(0)
    steps = []
    while not (steps and steps[-1][3]):
        steps.append(env.step(env.action_space.sample() if choose is None else choose))
    return steps


def summed(steps, key):
    return np.sum([step[4][key] for step in steps], axis=0)


def replayed(rows, limit_s=None, **options):
    """One cell with two channels and nothing to interfere. Sizes are in seconds of service."""
    document = with_slas(scenario(((0, 20),), max_flows=3), limit_s)
    rate_mbps = Network(document).clear_rate_mbps[0]
    lines = [f"{time_s},s1,{seconds * rate_mbps}" for time_s, seconds in rows]
    Path("flows.csv").write_text("\n".join(["time,slice,size", *lines]))
    env = gym.make(ID, scenario=document, arrivals="flows.csv", period_s=1, horizon_s=6, **options)
    env.reset(seed=0)
    return env, rate_mbps


@pytest.mark.parametrize("options", MODES + VARIANTS[1:])
def test_both_checkers_pass_in_every_mode(options):
    check_env(gym.make(ID, **options).unwrapped, skip_render_check=options != MODES[-1])
    sb3_check_env(gym.make(ID, **options))


@pytest.mark.parametrize("options", VARIANTS)
def test_the_vector_forms_and_copies_follow_single_environments(options):
    options = options | {"horizon_s": 3.2}
    native, looped = (
        gym.make_vec(ID, 3, threads=2, **options),
        gym.make_vec(ID, 3, "sync", **options),
    )
    steps = actions(native.action_space, 20)
    ours, theirs = ([envs.reset(seed=7), *map(envs.step, steps)] for envs in (native, looped))
    assert data_equivalence(ours, theirs, exact=True)
    twin = pickle.loads(pickle.dumps(native))
    assert data_equivalence(twin.step(steps[0]), native.step(steps[0]), exact=True)
    adapter, dummy = RanSliceControlVecEnv(3, **options), make_vec_env(ID, 3, 5, env_kwargs=options)
    adapter.seed(5)
    assert (adapter.reset() == dummy.reset()).all()
    for action in steps:
        ours, theirs = adapter.step(action), dummy.step(action)
        for info in theirs[3]:
            info.pop("episode", None)
        assert data_equivalence(ours, theirs, exact=True)


@pytest.mark.parametrize("options", VARIANTS)
def test_cells_as_agents_play_the_same_game(options):
    parallel_api_test(RanSliceControlParallelEnv(**options), num_cycles=20)
    game, env = RanSliceControlParallelEnv(**options), gym.make(ID, **options)
    game.reset(seed=1)
    env.reset(seed=1)
    for value in (0.3, -0.2, 0.0, 0.8):
        rewards = game.step({a: np.full(game.action_space(a).shape, value) for a in game.agents})[1]
        observation, reward, *_ = env.step(np.full(env.action_space.shape, value))
        assert list(rewards) == ["west", "east"]
        assert sum(rewards.values()) == pytest.approx(reward)
        assert (game.state()[: len(observation)] == observation).all()


@pytest.mark.parametrize("name", ["two-cells", "hex-19", "three-services"])
@pytest.mark.parametrize("options", [{}, {"fidelity": "flow", "flow_sizes": "lognormal"}])
def test_a_fixed_order_of_channels_gives_the_same_flows_in_both_tasks(name, options):
    options = options | {"scenario": name, "horizon_s": 6, "reward": "cost"}
    events, periods = gym.make("RanSlice-v0", **options), gym.make(ID, period_s=0.7, **options)
    by_event, by_period = (
        episode(env, np.zeros(env.action_space.shape)) for env in (events, periods)
    )
    assert (by_event[-1][4]["flows"] == by_period[-1][4]["flows"]).all()
    assert sum(step[1] * step[4]["dt"] for step in by_period) == pytest.approx(
        sum(step[1] for step in by_event), rel=1e-6
    )


def test_no_action_shifts_the_traffic():
    env = gym.make(ID, horizon_s=20)
    offered = [summed(episode(env, choose), "offered_mbit") for choose in (None, np.ones(12))]
    assert offered[0] == pytest.approx(offered[1])


def test_a_flow_that_loses_its_channel_keeps_its_bits_and_its_place():
    env, rate_mbps = replayed([(0.0, 2.5), (0.5, 1.25), (0.75, 0.5)])
    infos = [env.step(action)[4] for action in ([1, 0.5], [1, -1], [1, -1], [1, -1], [1, -1])]
    assert [info["served_mbit"][0] / rate_mbps for info in infos] == pytest.approx(
        [1.5, 1, 1, 0.75, 0]
    )
    assert [info["channel_use"][0] for info in infos] == pytest.approx([0.75, 0.5, 0.5, 0.375, 0])
    # The first ends at 2.5, the second at 3.25 and the third at 3.75.
    assert [info["delay_s"][0] for info in infos] == pytest.approx([0, 0, 2.5, 2.875, 0])


def test_a_flow_is_late_once_when_it_passes_the_limit_finished_or_not():
    rows = [(0.0, 9), (0.2, 1.6), (0.3, 0.1), (0.4, 1), (4.0, 0.1)]
    env, _ = replayed(rows, limit_s=1.5, reward="sla")
    steps = [env.step([1, 1]) for _ in range(6)]
    assert [step[4]["late"][0] for step in steps] == [0, 3, 0, 0, 0, 0]
    assert [step[4]["blocked"][0] for step in steps] == [1, 0, 0, 0, 0, 0]
    assert np.mean([step[1] for step in steps]) == pytest.approx(-4 / 5)


def test_the_sla_reward_weighs_tenants_equally():
    env = gym.make(ID, scenario=with_slas("two-cells", 0.5, 2), reward="sla", horizon_s=4000)
    steps = episode(env)
    violated, arrived = summed(steps, "late") + summed(steps, "blocked"), summed(steps, "arrived")
    shares = [violated[tenant::2].sum() / arrived[tenant::2].sum() for tenant in (0, 1)]
    assert np.mean([step[1] for step in steps]) == pytest.approx(-np.mean(shares), rel=0.03)


def test_reports_come_late_by_their_delay():
    prompt, late = (
        episode(gym.make(ID, observations="reports", report_delay=d, horizon_s=5)) for d in (0, 2)
    )
    assert not late[1][0].any()
    assert prompt[0][0].any()
    assert all((old[0] == new[0]).all() for old, new in zip(prompt, late[2:], strict=False))


def test_a_reward_function_gets_the_periods_figures():
    seen = []
    own = episode(gym.make(ID, horizon_s=5, reward=lambda p: seen.append(p) or -p.blocked.sum()))
    plain = episode(gym.make(ID, horizon_s=5))
    assert [1 - period.cost for period in seen] == pytest.approx([step[1] for step in plain])
    assert [step[1] for step in own] == [-step[4]["blocked"].sum() for step in plain]


def test_an_event_reward_learns_which_flow_ended_and_which_slice_blocked():
    replayed([(0.0, 2), (0.2, 1), (0.3, 0.5), (0.4, 1)])
    seen, document = [], with_slas(scenario(((0, 20),), max_flows=3), 1.5)
    env = gym.make(
        "RanSlice-v0", scenario=document, arrivals="flows.csv", reward=lambda t: seen.append(t) or 0
    )
    episode(env)
    ended = [t for t in seen if t.ended_slice == 0]
    assert [(t.ended_flow, t.is_late) for t in ended] == [(1, False), (2, False), (0, True)]
    assert [t.delay_s for t in ended] == pytest.approx([1, 1.4, 2])
    assert [t.blocked_slice for t in seen[:4]] == [None, None, None, 0]


def test_rendering_shows_who_has_the_channels():
    env = gym.make(ID, action_mode="shares", render_mode="ansi")
    env.reset(seed=0)
    env.step([1, -1, -1, -1, -1, 1])
    assert [len(line.split()[2]) for line in env.render().splitlines()[1:]] == [2, 1, 1, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period_s": 0}, "positive"),
        ({"period_s": float("nan")}, "positive"),
        ({"period_s": 500}, "longer than an episode"),
        ({"min_channels": 2}, "No division can meet"),
        ({"min_channels": {"west-web": 2}, "reslice": False}, "allow reslice"),
        ({"max_channels": {"west": 2}}, "unknown slice"),
        ({"report_delay": 1}, 'need observations="reports"'),
        ({"idle": True}, "unexpected keyword"),
        ({"reward": "lt"}, "unknown reward"),
    ],
)
def test_wrong_options_are_refused_with_the_cause(options, message):
    with pytest.raises(InputError, match=message):
        gym.make(ID, **options)


@pytest.mark.parametrize("action", [np.zeros(6), np.full(12, np.nan)])
def test_a_wrong_action_is_refused(action):
    env = gym.make(ID).unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match="each slice and each channel"):
        env.step(action)
