import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from analytic import Network, hexagonal_scenario
from policies import evaluate, load_policy
from ranslice_gym import RanSliceEnv
from ranslice_gym.sim.state import ARRIVAL, COMPLETION
from tests.builders import scenario, small_scenarios


def held_flows(env):
    """Each flow's channel (or None) and remaining bits, by slice and number."""
    state, network, held = env._engine.state, env.network, {}
    for channel in np.flatnonzero(state.occupied[0]):
        flow = state.slots[0, channel]
        held[network.slice_of_channel[channel], flow.number] = channel, flow.remaining_mbit
    for index, queue in enumerate(state.queues[0]):
        for place in range(queue.head, queue.head + queue.waiting):
            flow = state.slots[0, queue.first_slot + place % network.max_flows[index]]
            held[index, flow.number] = None, flow.remaining_mbit
    return held


def arrivals(env, seed, action_seed=0):
    """Time, slice and size of every arrival of an episode, under random actions."""
    env.reset(seed=seed)
    env.action_space.seed(action_seed)
    state, found = env._engine.state, []
    while not env.step(env.action_space.sample())[3]:
        if (clock := state.clocks[0]).event == ARRIVAL:
            found.append(
                (clock.now_s, clock.event_slice, state.queues[0, clock.event_slice].last_size_mbit)
            )
    return np.array(found)


@given(small_scenarios(), st.booleans(), st.integers(0, 99))
def test_flows_and_bits_are_conserved_under_arbitrary_actions(loaded, idle, seed):
    env, generator = RanSliceEnv(loaded, idle=idle, horizon_s=1e9), np.random.default_rng(seed)
    network, state = env.network, env._engine.state
    flows = env.reset(seed=seed)[1]["flows"]
    for _ in range(150):
        before = held_flows(env)
        info = env.step(generator.integers(-2, 3, network.num_channels) / 2)[4]
        after, clock, chosen = held_flows(env), state.clocks[0], state.chosen[0]
        expected = flows.copy()
        if clock.event == COMPLETION:
            expected[clock.event_slice] -= 1
        else:
            expected[clock.event_slice] += (
                flows[clock.event_slice] < network.max_flows[clock.event_slice]
            )
        assert info["flows"].tolist() == expected.tolist()
        assert (
            np.bincount([s for s, _ in after], minlength=len(flows)).tolist() == expected.tolist()
        )
        lost_mbit = sum(bits - after.get(key, (None, 0))[1] for key, (_, bits) in before.items())
        sent_mbps = network.service_rates(chosen[None])[0] @ network.flow_size_mbit
        assert lost_mbit == pytest.approx(sent_mbps * info["dt"], abs=1e-8)
        for key in before.keys() & after.keys():
            assert after[key][1] > 0
            if before[key][0] is not None and chosen[before[key][0]]:
                assert after[key][0] == before[key][0]
        waiting = [key for key, (channel, _) in after.items() if channel is None]
        # Flows present at the start share one arrival time, so any order among them is right.
        later = [key for key in waiting if key[1] >= network.max_flows[key[0]]]
        assert later == sorted(later)
        used = np.bincount(network.slice_of_channel, chosen)
        assert (
            (used <= flows).all()
            if idle
            else (used == np.minimum(flows, network.channel_count)).all()
        )
        flows = expected


def test_two_policies_with_one_seed_face_the_same_arrivals():
    first = arrivals(RanSliceEnv("congested", horizon_s=50), seed=2)
    for options in ({"idle": True}, {"action_mode": "placement"}, {"fidelity": "flow"}):
        other = arrivals(RanSliceEnv("congested", horizon_s=50, **options), seed=2, action_seed=1)
        np.testing.assert_array_equal(first, other)
    assert len(first) > 200


@pytest.mark.parametrize(
    ("sizes", "law"),
    [
        ("exponential", stats.expon()),
        ("lognormal", stats.lognorm(np.sqrt(np.log(5)))),
        ("pareto", stats.pareto(1 + np.sqrt(1.25))),
    ],
)
def test_gaps_and_sizes_follow_their_distributions(sizes, law):
    found = arrivals(
        RanSliceEnv(scenario(((0,),), load=50), horizon_s=100, flow_sizes=sizes), seed=0
    )
    assert sizes == "exponential" or law.std() / law.mean() == pytest.approx(2)
    assert stats.kstest(found[:, 2] / 80 * law.mean(), law.cdf).pvalue > 0.01
    assert stats.kstest(np.diff(found[:, 0]) * 50, "expon").pvalue > 0.01
    assert abs(stats.spearmanr(np.diff(found[:, 0]), found[1:, 2]).statistic) < 0.05


def test_a_load_profile_scales_the_arrival_rate():
    env = RanSliceEnv(
        scenario(load=40), horizon_s=120, load_profile={"sp1": [(30, 0), (60, 3), (90, 0)]}
    )
    counts = np.histogram(arrivals(env, seed=0)[:, 0], [0, 30, 60, 90, 120])[0]
    assert counts == pytest.approx([1200, 0, 3600, 0], rel=0.08)


def test_varied_loads_cover_the_sweep_and_are_observed():
    env = RanSliceEnv("congested", vary_loads=True, observe_loads=True)
    loads = set()
    for seed in range(100):
        observation, network = env.reset(seed=seed)[0], env.snapshot().network
        offered = network.arrival_rate * 80 / (5 * network.clear_rate_mbps)
        assert observation[-3:] == pytest.approx(offered / (1 + offered))
        loads.add(network.scenario.providers[0].arrival_rate)
    assert loads == set(np.linspace(2, 8, 13))


@pytest.mark.parametrize("load", [0, 3])
def test_an_episode_lasts_exactly_its_horizon(load):
    env = RanSliceEnv(scenario(load=load), horizon_s=10, idle=True)
    env.reset(seed=0)
    steps = [env.step(-np.ones(4))]
    while not steps[-1][3]:
        steps.append(env.step(-np.ones(4)))
    assert sum(step[4]["dt"] for step in steps) == pytest.approx(10)
    assert np.isfinite([step[1] for step in steps]).all()


def returns_per_second(name, rewards, **options):
    """For each reward, on one trajectory: the mean over copies, and its standard error."""
    given = {"scenario": "paper-single", "horizon_s": 1e9, **options}
    by_reward = [gym.make_vec("RanSlice-v0", 256, reward=reward, **given) for reward in rewards]
    policy, totals = load_policy(name, "paper-single"), np.zeros((len(rewards), 2, 256))
    for envs in by_reward:
        envs.reset(seed=0)
    for step in range(4500):
        actions = policy.act(by_reward[0].snapshot())
        for envs, total in zip(by_reward, totals, strict=True):
            _, earned, _, _, info = envs.step(actions)
            if step >= 500:
                total += earned, info["dt"]
    return [(earned.sum() / dt_s.sum(), stats.sem(earned / dt_s)) for earned, dt_s in totals]


@pytest.mark.parametrize("name", ["random", "lt"])
def test_each_rewards_return_per_second_converges_to_its_cost(name):
    cost, lt = (s.isolation_cost for s in evaluate("paper-single", [name, "lt"], method="exact"))
    expected = {"isolation": 1 - cost, "lt": lt - cost, "cost": 1 - cost}
    for reward, (mean, error) in zip(expected, returns_per_second(name, expected), strict=True):
        assert mean == pytest.approx(expected[reward], abs=4 * error + 1e-9), reward
        assert error < 0.01


@pytest.mark.parametrize("options", [{"fidelity": "flow"}, {"flow_sizes": "fixed"}])
def test_the_shaped_reward_adds_up_to_the_cost_beyond_the_averaged_model(options):
    (score,) = evaluate("paper-single", "lt", flows=1_000_000, **options)
    ((mean, error),) = returns_per_second("lt", ["isolation"], **options)
    assert 1 - mean == pytest.approx(
        score.isolation_cost, abs=3 * error + score.half_width.isolation_cost
    )


def test_a_reward_function_sees_the_step():
    seen = []
    env = RanSliceEnv(reward=lambda step: seen.append(step) or -step.dt * step.flows.sum())
    flows = env.reset(seed=0)[1]["flows"]
    _, reward, _, _, info = env.step(np.zeros(15))
    assert reward == -info["dt"] * flows.sum() < 0
    assert seen[0].next_flows.tolist() == info["flows"].tolist()
    assert seen[0].service_rate == pytest.approx(env.network.service_rates([seen[0].active])[0])


@pytest.mark.parametrize("idle", [False, True])
def test_a_masked_set_is_switched_on_as_it_is(idle):
    env = RanSliceEnv("congested", action_mode="sets", idle=idle)
    env.reset(seed=0)
    for _ in range(200):
        assert env.action_masks().reshape(3, 32).any(axis=1).all()
        action = env.action_space.sample(env.sample_mask())
        env.step(action)
        assert (env._engine.state.chosen[0].reshape(3, 5) @ 2 ** np.arange(5) == action).all()


def test_placement_uses_the_chosen_channel_and_never_reassigns_one():
    env, placed = RanSliceEnv("congested", action_mode="placement"), 0
    observation = env.reset(seed=0)[0]
    for step in range(400):
        before, waits = held_flows(env), observation[-3:].sum()
        action = env.action_space.sample(env.sample_mask() if step % 2 else None)
        observation, after = env.step(action)[0], held_flows(env)
        assert waits <= 1
        assert all(after.get(k, v)[0] == v[0] for k, v in before.items() if v[0] is not None)
        if waits and step % 2:
            placed += 1
            assert env._engine.state.chosen[0, action]
    assert placed > 30


def test_kept_rates_equal_fresh_ones_in_a_city():
    city = hexagonal_scenario(57, slices_per_cell=3, seed=0)
    env, network, generator = RanSliceEnv(city), Network(city), np.random.default_rng(0)
    env.reset(seed=0)
    action, state = generator.random(network.num_channels), env._engine.state
    for _ in range(100):
        action[generator.integers(len(action), size=5)] = generator.random(5)
        assert np.isfinite(env.step(action)[1])
        np.testing.assert_allclose(state.service_rate, network.service_rates(state.chosen), 1e-6)
