import gymnasium as gym
import numpy as np
import pytest

import policies
from analytic import MethodError, Network
from analytic.event.scores import active_channels
from tests.builders import scenario


def test_a_new_flow_takes_the_channel_that_its_neighbour_does_not_use():
    env = gym.make("RanSlice-v0", scenario=scenario(load=0.5, max_flows=1)).unwrapped
    policy, both_busy = policies.load_policy("local-search", env.network.scenario), 0
    env.reset(seed=0)
    for _ in range(150):
        scores = policy.act(snapshot := env.snapshot())
        (on,) = active_channels(env.network.rate_model, snapshot.flows, scores, False)
        assert on.reshape(2, 2).sum(axis=1).tolist() == snapshot.flows[0].tolist()
        assert not (on[:2] & on[2:]).any()
        both_busy += snapshot.flows.all()
        env.step(scores[0])
    assert both_busy > 3


@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.usefixtures("_without_gap")
def test_it_comes_near_max_weight_with_fewer_reassignments(idle):
    names = ["lt", "max-weight", "local-search"]
    given = {"method": "simulation", "flows": 20_000, "idle": idle}
    lt, whole, local = policies.evaluate("congested", names, **given)
    gain = lt.isolation_cost - whole.isolation_cost
    assert lt.isolation_cost - local.isolation_cost > 0.85 * gain > 1
    assert local.reassignments_per_event.value < whole.reassignments_per_event.value


def test_it_reads_the_channels_so_it_has_no_exact_score():
    with pytest.raises(MethodError, match="flow counts"):
        policies.evaluate("congested", "local-search", method="exact")


def test_one_object_serves_other_networks_and_batches_in_turn():
    policy = policies.load_policy("local-search", "congested")
    for name, size in ("congested", 2), ("hex-7", 2), ("hex-7", 5):
        envs, fresh = gym.make_vec("RanSlice-v0", size, scenario=name), type(policy)()
        envs.reset(seed=0)
        found = policy.act(envs.snapshot())
        assert found.shape == (size, Network(name).num_channels)
        assert np.array_equal(found, fresh.act(envs.snapshot()))
