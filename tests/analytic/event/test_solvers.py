import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from analytic import Network, load_scenario
from analytic.event.allocators import (
    enumerate_best,
    exhaustive_operations,
    lookup_table,
    lookup_table_operations,
    lookup_table_rule,
)
from analytic.event.exact import find_optimum, separate_values, solve_exact, state_costs
from analytic.event.local_search import improve_locally
from analytic.event.scores import active_channels
from analytic.queueing import chain
from analytic.queueing.kpis import kpi_samples, zero_interference_occupancy
from analytic.queueing.single_queue import zero_interference
from analytic.queueing.state_space import state_spaces
from tests.builders import changed, mmck, scenario, small_scenarios


def all_states(network):
    return np.array(list(np.ndindex(*(network.max_flows + 1))))


def all_allocations(network, flows, idle):
    def of_slice(channels, count):
        busy = min(channels, count)
        options = itertools.product((False, True), repeat=channels)
        return [on for on in options if sum(on) == busy or (idle and sum(on) < busy)]

    return np.array(
        [sum(a, ()) for a in itertools.product(*map(of_slice, network.channel_count, flows))]
    )


def test_zero_interference_delays_match_the_reference():
    network = Network("paper-multi")
    kpis = kpi_samples(network, zero_interference_occupancy(network))
    assert kpis.tenants[0, :, 0] == pytest.approx([0.5328, 0.5328, 2.0437, 2.0437], rel=2e-3)
    assert kpis.isolation_cost[0] == pytest.approx(1)


@pytest.mark.parametrize("load", [1e-6, 1, 40, 1e5])
def test_flow_values_solve_poissons_equation_at_any_load(load):
    network = Network(scenario(((0, 20, 40),), load, max_flows=300))
    service, _, cost, value = (table[0] for table in zero_interference(network))
    np.testing.assert_allclose(
        cost - 1 + load * np.append(value[1:], 0), service * value, 1e-6, 1e-6
    )


def test_a_queue_alone_matches_the_mmck_formula():
    network = Network(scenario(((0, 20, 40),), load=6, max_flows=7))
    delay_s, waiting_s, blocking = mmck(6, network.clear_rate_mbps[0] / 80, 3, 7)
    values = kpi_samples(network, zero_interference_occupancy(network)).slices[0, 0, :5]
    assert values == pytest.approx(
        [delay_s, waiting_s, delay_s - waiting_s, blocking, 480 * (1 - blocking)]
    )


def test_the_lt_lets_the_busiest_slice_choose_first_and_avoids_its_channels():
    network = Network("congested")
    active = lookup_table(network.rate_model, np.array([[1, 3, 0], [2, 9, 0]])).reshape(2, 3, 5)
    assert active[0].astype(int).tolist() == [[0, 0, 0, 1, 0], [1, 1, 1, 0, 0], [0] * 5]
    assert active[1].astype(int).tolist() == [[1, 1, 0, 0, 0], [1] * 5, [0] * 5]


def test_the_lts_ties_follow_the_seed_and_favour_no_slice():
    rate_model, flows = Network("congested").rate_model, np.array([[1, 1, 1]])
    first = [lookup_table(rate_model, flows, seed)[0, ::5].argmax() for seed in range(300)]
    assert np.bincount(first) == pytest.approx([100] * 3, abs=30)


@given(small_scenarios(), st.integers(0, 9))
def test_the_lt_serves_every_flow_it_can_and_ignores_waiting_ones(loaded, seed):
    network = Network(loaded)
    flows = all_states(network)
    busy, active = (
        np.minimum(flows, network.channel_count),
        lookup_table(network.rate_model, flows, seed),
    )
    assert (active @ np.eye(network.num_slices)[network.slice_of_channel] == busy).all()
    assert (active == lookup_table(network.rate_model, busy, seed)).all()


def test_the_lt_in_one_group_does_not_depend_on_another():
    network = Network(scenario(((0, 20), (0, 20), (50, 70), (50, 70))))
    active = lookup_table(network.rate_model, np.array([[1, 1, a, b] for a, b in np.ndindex(4, 4)]))
    assert (active[:, :4] == active[0, :4]).all()


@pytest.mark.parametrize("load", [0.01, 5.2, 6, 500])
def test_sweeps_agree_with_a_factorisation(load, monkeypatch):
    network = Network(load_scenario(changed("congested", max_flows=14), loads={"sp1": load}))
    (space,) = state_spaces(network)
    service, cost = space.service_rates(lookup_table_rule(network.rate_model)), state_costs(space)
    direct = chain.Chain(space, service)
    monkeypatch.setattr(chain, "can_factorise", lambda shape: len(shape) < 3)
    for solver in (direct, chain.Chain(space, service)):
        probability, _, converged = solver.stationary()
        values = solver.relative_values(probability, cost, separate_values(space))
        assert converged
        assert values.converged
        np.testing.assert_allclose(probability, direct.stationary().value, atol=1e-5)
        assert np.abs(probability @ solver.generator()).sum() < 1e-6 * solver.outflow.max()
        residual = cost - probability @ cost + solver.generator() @ values.value
        assert np.abs(residual).max() < 1e-4 * cost.max()


def test_a_chain_that_is_solved_as_large_ones_are_in_single_precision_agrees_too(monkeypatch):
    network = Network(changed("congested", max_flows=14))
    rule = lookup_table_rule(network.rate_model)
    (space,) = state_spaces(network)
    service = space.service_rates(rule)
    exact = chain.Factorisation(chain.Chain(space, service).generator())
    probability = exact.stationary(np.ones(space.size)).value
    monkeypatch.setattr(chain, "can_factorise", lambda shape: len(shape) < 3)
    monkeypatch.setattr(chain, "_FEWEST_LARGE_STATES", space.size)
    monkeypatch.setattr(chain, "_MEMORY_BYTES", 8 * 16 * space.size)
    swept = solve_exact(network, rule)
    assert swept.converged
    by_count = probability.reshape(space.shape)
    for axis, marginal in enumerate(swept.distribution[0]):
        expected = np.moveaxis(by_count, axis, 0).reshape(len(marginal), -1).sum(axis=1)
        np.testing.assert_allclose(marginal, expected, atol=1e-5)


@given(small_scenarios(), st.booleans())
def test_the_best_allocation_equals_plain_enumeration(loaded, idle):
    network = Network(loaded)
    flows = all_states(network)
    weights = np.random.default_rng(0).random(flows.shape)
    best, searched = (lookup_table(network.rate_model, flows) for _ in range(2))
    start = (network.service_rates(searched) * weights).sum(axis=1)
    for group in network.groups:
        enumerate_best(network.rate_model, group, flows, weights, idle, best)
        improve_locally(network.rate_model, group, flows, weights, idle, searched)
    for state, counts in enumerate(flows):
        allowed = all_allocations(network, counts, idle)
        top = (network.service_rates(allowed) @ weights[state]).max()
        values = network.service_rates([best[state], searched[state]]) @ weights[state]
        assert values[0] == pytest.approx(top)
        assert start[state] - 1e-9 <= values[1] <= top + 1e-9
        assert all((allowed == active[state]).all(axis=1).any() for active in (best, searched))


@given(small_scenarios(most_channels=2), st.booleans())
def test_the_optimum_equals_that_of_a_linear_program(loaded, idle):
    network = Network(loaded)
    states, shape, slices = all_states(network), network.max_flows + 1, range(network.num_slices)
    columns, costs = [], []
    for number, flows in enumerate(states):
        for service in network.service_rates(all_allocations(network, flows, idle)):
            column = np.zeros(len(states))
            for s in slices:
                for step, rate in ((1, network.arrival_rate[s]), (-1, service[s])):
                    if 0 <= flows[s] + step < shape[s]:
                        column[number + step * math.prod(shape[s + 1 :])] += rate
                        column[number] -= rate
            columns.append(np.append(column, 1))
            costs.append(zero_interference(network).cost[slices, flows].sum())
    program = linprog(costs, A_eq=np.transpose(columns), b_eq=np.append(np.zeros(len(states)), 1))
    optimum = find_optimum(network, idle)
    assert optimum.certified
    assert optimum.cost == pytest.approx(program.fun, rel=1e-4)
    assert optimum.lower_bound <= program.fun * (1 + 1e-5)


def test_operation_counts_follow_the_papers_formulas():
    network = Network("paper-multi")
    assert lookup_table_operations(network) == 52_254_720
    assert exhaustive_operations(network) == pytest.approx(2.48e9, rel=2e-3)


@given(st.integers(0, 1000))
def test_each_slice_takes_its_best_scored_channels_and_the_first_of_equals(seed):
    generator = np.random.default_rng(seed)
    sizes = generator.integers(1, 12, 3)
    network = Network(
        scenario([(20 * np.arange(size) + 500 * n).tolist() for n, size in enumerate(sizes)])
    )
    scores = generator.choice([-np.inf, -1, -0.5, 0, 0.25, np.inf], (20, sizes.sum()))
    flows, idle = generator.integers(0, 13, (20, 3)), bool(seed % 2)
    ranks = [
        np.argsort(np.argsort(-of_slice, kind="stable"))
        for of_slice in np.hsplit(scores, sizes.cumsum()[:-1])
    ]
    expected = (np.hstack(ranks) < flows.repeat(sizes, axis=1)) & ((scores > -0.5) | (not idle))
    np.testing.assert_array_equal(
        active_channels(network.rate_model, flows, scores, idle), expected
    )
