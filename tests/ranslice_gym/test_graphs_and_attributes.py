"""What an environment shows of itself is true, and stays true."""

from itertools import permutations

import gymnasium as gym
import numpy as np
import pytest

from analytic import InputError, Network, load_scenario
from ranslice_gym import RanSliceControlEnv, RanSliceEnv, RanSliceQuotaEnv, RanSliceQuotaVectorEnv
from ranslice_gym.multi_agent import RanSliceQuotaParallelEnv
from ranslice_gym.sb3 import RanSliceQuotaVecEnv
from tests.builders import one_carrier, scenario, shared_cells

FORMS = [
    RanSliceQuotaEnv,
    lambda: RanSliceQuotaVectorEnv(2),
    lambda: RanSliceQuotaVecEnv(2),
    RanSliceQuotaParallelEnv,
]


def couplings(graph):
    return dict(zip(map(tuple, graph.edge_index.T.tolist()), graph.coupling, strict=True))


@pytest.mark.parametrize("make", FORMS)
def test_under_quotas_every_slice_of_two_cells_slows_every_other(make):
    graph = make().graph
    assert graph.slice_of_channel.tolist() == [0, 1, 2, 3]
    assert couplings(graph).keys() == set(permutations(range(4), 2))
    with pytest.raises(InputError, match="these share"):
        graph.credit(np.zeros((1, 4)), np.zeros((1, 4)))


def test_a_quota_graphs_coupling_is_that_of_one_wide_channel():
    wide = RanSliceEnv(scenario(((0,), (0,), (100,)), widths=[40] * 3)).graph
    found = RanSliceQuotaEnv(scenario(((0, 20), (0, 20), (100, 120)))).graph
    assert couplings(found) == pytest.approx(couplings(wide), rel=1e-3)
    assert couplings(found).keys() == {(0, 1), (1, 0)}


def test_within_a_cell_the_ratios_and_priorities_say_who_loses_what():
    found = couplings(RanSliceQuotaEnv(one_carrier({"priority": 1}, {"min_ratio": 30}, {})).graph)
    expected = {(0, 1): 0.7, (1, 0): 0.3, (0, 2): 1, (2, 0): 0, (1, 2): 0.5, (2, 1): 0.5}
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "document", ["two-cells", shared_cells(0, hot_spots=True)], ids=["even", "hot"]
)
def test_with_reslice_a_slice_has_a_node_for_each_channel_of_its_cell(document):
    env, own = RanSliceControlEnv(document), RanSliceEnv(document).graph
    graph, bids = env.graph, env._engine.simulator.resources.bids
    assert len(graph.slice_of_channel) == env.action_space.shape[0]
    assert set(map(tuple, graph.slice_of_channel[graph.edge_index].T.tolist())) == set(
        permutations(range(4), 2)
    )
    is_owner = own.slice_of_channel[bids["channel"]] == bids["slice"]
    among_owners = {
        (bids["channel"][source], bids["channel"][target]): value
        for (source, target), value in couplings(graph).items()
        if is_owner[source] and is_owner[target]
    }
    assert among_owners == pytest.approx(couplings(own))
    assert couplings(RanSliceControlEnv(document, reslice=False).graph) == couplings(own)


@pytest.mark.parametrize("make", FORMS)
@pytest.mark.parametrize("name", ["network", "scenario", "radio", "power_dbm", "cells", "period_s"])
def test_an_assignment_that_would_change_nothing_is_refused(make, name):
    env = make()
    with pytest.raises(InputError, match=name):
        setattr(env, name, 40)
    env.my_own = 3
    assert env.my_own == 3


def test_an_assigned_noise_takes_effect_or_is_refused():
    def rewards(env):
        env.reset(seed=0)
        return [env.step(np.tile([-1.0, 1.0], 4))[1] for _ in range(100)]

    env, noisy = gym.make("RanSliceQuota-v0"), load_scenario("two-cells", noise_rise_db=40)
    before = rewards(env)
    env.set_wrapper_attr("noise_rise_db", 40)
    assert rewards(env) == rewards(RanSliceQuotaEnv(noisy)) != before
    for make in FORMS[1:]:
        with pytest.raises(InputError, match="noise_rise_db"):
            make().noise_rise_db = 40


def test_a_wrapper_or_a_vector_form_does_not_swallow_it():
    with pytest.raises(InputError, match="power_dbm"):
        gym.make("RanSlice-v0").set_wrapper_attr("power_dbm", 40)
    for envs in RanSliceQuotaVectorEnv(2), RanSliceQuotaVecEnv(2):
        with pytest.raises(InputError, match="power_dbm"):
            envs.set_attr("power_dbm", 0)


def test_a_subclass_keeps_its_own_attributes_but_cannot_swap_the_network():
    class Noisy(RanSliceEnv):
        def __init__(self):
            self.noise_rise_db = 40
            super().__init__(load_scenario("congested", noise_rise_db=self.noise_rise_db))

    with pytest.raises(InputError, match="network"):
        Noisy().network = Network("congested")


def test_a_network_is_read_only():
    network = RanSliceEnv().network
    with pytest.raises(AttributeError, match="cannot change"):
        network.scenario = load_scenario("congested")
    with pytest.raises(ValueError, match="read-only"):
        network.arrival_rate[0] = 9
