import math
from dataclasses import astuple

import ciw
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from analytic import MethodError, Network, ResultWarning, load_scenario
from analytic.event import approximations, exact_random
from analytic.queueing import chain
from analytic.queueing.kpis import kpi_samples
from policies import Policy, evaluate, isolation, load_policy
from policies.loading import resolve
from policies.scoring.methods import Settings, find_occupancy
from tests.builders import apart, changed, mmck, scenario, small_scenarios


class Stingy(Policy):
    """Uses one channel per slice, the highest, unless its flows are many."""

    def act(self, snapshot):
        network = snapshot.network
        is_last = np.append(np.diff(network.slice_of_channel), 1) > 0
        return np.where(is_last | (snapshot.flows[:, network.slice_of_channel] > 2), 1.0, -1.0)


@given(small_scenarios(), st.sampled_from(["random", "lt", "max-weight", Stingy]), st.booleans())
def test_the_exact_value_lies_where_the_simulation_says(loaded, policy, idle):
    (exact,) = evaluate(loaded, policy, method="exact", idle=idle)
    (simulated,) = evaluate(loaded, policy, method="simulation", idle=idle, flows=100_000)
    # Twice the half-width is four standard errors, which all these comparisons together need.
    assert simulated.isolation_cost == pytest.approx(
        exact.isolation_cost, abs=2 * simulated.half_width.isolation_cost
    )
    assert simulated.half_width.isolation_cost < 0.05 * exact.isolation_cost
    figures = (astuple(score.network)[:5] for score in (exact, simulated, simulated.half_width))
    for truth, estimate, half_width in zip(*figures, strict=True):
        assert estimate == pytest.approx(truth, abs=2 * half_width + 1e-5 * (1 + truth))


@pytest.mark.slow
def test_the_interval_covers_the_exact_value_95_times_in_100():
    loaded = scenario(load=2)
    (exact,) = evaluate(loaded, "lt")
    runs = [evaluate(loaded, "lt", method="simulation", flows=4_000, seed=s)[0] for s in range(200)]
    errors = [
        abs(r.isolation_cost - exact.isolation_cost) / r.half_width.isolation_cost for r in runs
    ]
    assert 0.9 <= np.mean(np.less(errors, 1)) <= 0.99


@pytest.mark.parametrize(
    ("policy", "method"),
    [("random", "averaged-interference")]
    + [(policy, method) for policy in ("random", "lt") for method in ("exact", "algorithm1")],
)
def test_slices_without_overlap_match_the_mmck_formula(policy, method):
    (score,) = evaluate(apart(), policy, method=method)
    kpis, flow_rate = score.slices["s2"], Network(apart()).clear_rate_mbps[0] / 80
    assert (kpis.delay_s, kpis.waiting_s, kpis.blocking) == pytest.approx(mmck(3, flow_rate, 2, 5))
    assert score.isolation_cost == pytest.approx(1)


def test_without_overlap_the_simulator_and_the_solver_match_the_formula_and_ciw():
    flow_rate = Network(apart()).clear_rate_mbps[0] / 80
    queue = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(3)],
        service_distributions=[ciw.dists.Exponential(flow_rate)],
        number_of_servers=[2],
        queue_capacities=[3],
    )
    ciw.seed(0)
    run = ciw.Simulation(queue)
    run.simulate_until_max_time(20_000)
    served = run.get_all_records(only=["service"])
    delays_s = [record.exit_date - record.arrival_date for record in served]
    blocking = 1 - len(served) / len(run.get_all_records())
    (simulated,), (exact,) = (
        evaluate(apart(), "lt", method=m, flows=300_000) for m in ("simulation", "exact")
    )
    delay_s, _, formula_blocking = mmck(3, flow_rate, 2, 5)
    assert simulated.network.delay_s == pytest.approx(
        delay_s, abs=1.5 * simulated.half_width.network.delay_s
    )
    assert simulated.network.blocking == pytest.approx(
        formula_blocking, abs=1.5 * simulated.half_width.network.blocking
    )
    for score in (simulated, exact):
        assert score.network.delay_s == pytest.approx(np.mean(delays_s), rel=0.02)
        assert score.network.blocking == pytest.approx(blocking, rel=0.1)
    assert astuple(simulated.network)[5:8] == pytest.approx(
        np.percentile(delays_s, [50, 95, 99]), rel=0.03
    )


@pytest.mark.parametrize("sizes", ["exponential", "fixed", "lognormal", "pareto"])
def test_a_loss_system_keeps_erlangs_blocking_at_flow_level(sizes):
    """Erlang's formula needs only the mean service time, which the harmonic mean preserves."""
    loaded = scenario(((0, 20),), load=1, max_flows=2, noise_rise_db=30)
    (score,) = evaluate(loaded, "lt", fidelity="flow", flow_sizes=sizes, flow_size_cv=1)
    delay_s, _, blocking = mmck(1, Network(loaded).clear_rate_mbps[0] / 80, 2, 2)
    assert score.method == "simulation"
    assert (score.network.delay_s, score.network.blocking) == pytest.approx(
        (delay_s, blocking), rel=0.015
    )
    assert score.network.delay_p99_s > 1.5 * score.network.delay_p50_s


def test_the_lt_stepped_through_the_environment_agrees_with_the_lt_solved():
    env, policy = gym.make("RanSlice-v0", horizon_s=1e9), load_policy("lt", "paper-single")
    flows, actions, steps = env.reset(seed=0)[1]["flows"].tolist(), {}, []
    for _ in range(100_000):
        if (state := tuple(flows)) not in actions:
            actions[state] = policy.act(env.unwrapped.snapshot())[0]
        info = env.step(actions[state])[4]
        flows = info["flows"].tolist()
        steps.append((sum(state) * info["dt"], sum(flows) > sum(state)))
    totals = np.reshape(steps, (20, -1, 2)).sum(axis=1)
    delays_s = totals[:, 0] / totals[:, 1]
    assert delays_s.mean() == pytest.approx(
        evaluate("paper-single", "lt")[0].network.delay_s, abs=3 * stats.sem(delays_s)
    )
    assert stats.sem(delays_s) < 0.03


def test_a_function_scores_the_same_as_the_policy_that_it_wraps():
    lt = load_policy("lt", "congested")
    for method in ("exact", "simulation"):
        named, wrapped = evaluate(
            "congested", ["lt", lambda s: lt.act(s)], method=method, flows=20_000
        )
        assert wrapped.slices == named.slices
        assert wrapped.cost_over_lt.value == 0


def test_a_policy_that_couples_groups_is_solved_jointly():
    def yields_to_the_other(snapshot):
        return np.where(np.repeat(snapshot.flows[:, ::-1], 2, axis=1) > 1, [1, -1, 1, -1], 1)

    options = {"idle": True, "flows": 200_000}
    (exact,), (simulated,) = (
        evaluate(apart(), yields_to_the_other, method=m, **options) for m in ("exact", "simulation")
    )
    assert exact.isolation_cost > 1.3
    assert simulated.isolation_cost == pytest.approx(
        exact.isolation_cost, abs=1.5 * simulated.half_width.isolation_cost
    )


def test_groups_are_solved_one_at_a_time():
    pair = scenario(((0, 20), (0, 20)), load=2, max_flows=60)
    two_pairs = scenario(((0, 20), (0, 20), (50, 70), (50, 70)), load=4, max_flows=60)
    (alone,), (together,) = (evaluate(each, "lt", method="exact") for each in (pair, two_pairs))
    assert together.isolation_cost == pytest.approx(alone.isolation_cost, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*idling starves")
@given(small_scenarios(), st.booleans())
def test_no_policy_scores_below_the_optimum(loaded, idle):
    names = ["optimal", "random", "lt", "exhaustive", "max-weight", Stingy]
    best, *others = evaluate(loaded, names, method="exact", idle=idle)
    assert best.gap.lower_bound <= best.isolation_cost * (1 + 1e-6)
    assert all(other.isolation_cost >= best.isolation_cost * (1 - 1e-4) for other in others)


def test_scores_show_the_share_of_the_gap_or_that_there_is_none():
    lt, optimal, random = evaluate("congested", ["lt", "optimal", "random"])
    assert (lt.gap_closed.value, optimal.gap_closed.value) == pytest.approx((0, 1), abs=1e-6)
    assert random.gap_closed.value == pytest.approx((4.602 - 6.74) / (4.602 - 2.2571), abs=0.03)
    (score,) = evaluate("paper-single", "lt")
    assert score.gap is not None
    assert score.gap_closed is None


@pytest.mark.filterwarnings("ignore::analytic.ResultWarning")
@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("policy", ["random", "lt"])
def test_algorithm_1_stays_finite_at_extreme_loads(factor, policy):
    """With 120 flows in all, the factor's highest power is beyond the range of a float."""
    loaded = load_scenario(changed("paper-single", max_flows=40), loads={"sp1": 3 * factor})
    (score,) = evaluate(loaded, policy, method="algorithm1")
    assert np.isfinite([astuple(kpis)[:5] for kpis in score.slices.values()]).all()
    assert score.isolation_cost > 0.99


@pytest.mark.parametrize("method", ["exact", "simulation", "algorithm1", "averaged-interference"])
@pytest.mark.parametrize("load", [0, 1])
def test_a_slice_with_no_traffic_counts_as_isolated(method, load):
    document = scenario(load=load)
    document["providers"][0]["cell_shares"] = {"cell1": 1}
    (score,) = evaluate(document, "random", method=method, flows=20_000)
    lone_flow_s = 80 / Network(document).clear_rate_mbps[1]
    assert astuple(score.slices["s2"])[:5] == pytest.approx((lone_flow_s, 0, lone_flow_s, 0, 0))
    assert score.isolation_cost == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_a_policy_that_serves_nothing_ends_and_says_so(method):
    with pytest.warns(ResultWarning, match="no flow ends in s1, s2"):
        (score,) = evaluate(
            scenario(), lambda s: -np.ones((len(s.flows), 4)), method=method, idle=True
        )
    assert (score.network.delay_s, score.network.blocking) == (math.inf, 1)
    assert score.to_json()["network"]["delay_s"] is None


def test_a_solver_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(chain, "TOLERANCE", -1.0)
    monkeypatch.setattr(approximations, "ROUNDS", 1)
    for method in ("exact", "algorithm1"):
        with pytest.warns(ResultWarning, match="did not converge"):
            (score,) = evaluate(scenario(load=4), "lt", method=method)
        assert not score.converged


def draws(snapshot):
    return np.random.default_rng().random((len(snapshot.flows), 15))


@pytest.mark.parametrize(
    ("source", "policy", "options", "message"),
    [
        (
            changed("congested", max_flows=300),
            "lt",
            {"method": "exact"},
            '27,270,901 states.*"simulation"',
        ),
        ("paper-multi", "random", {"method": "exact"}, '191,102,976 states.*"simulation"'),
        ("hex-19", "optimal", {}, '"max-weight"'),
        ("paper-multi", "optimal", {"idle": True}, 'allocations.*"max-weight"'),
        ("hex-19", "exhaustive", {}, '"max-weight"'),
        ("congested", "lt", {"method": "averaged-interference"}, 'used equally.*"exact"'),
        ("congested", "least-interfered", {"method": "algorithm1"}, 'flow counts.*"simulation"'),
        (
            "congested",
            "lt",
            {"method": "exact", "fidelity": "flow"},
            'averaged model.*"simulation"',
        ),
        ("congested", "lt", {"method": "algorithm1", "flow_sizes": "fixed"}, "averaged model"),
        ("congested", draws, {}, "two answers"),
        ("congested", lambda snapshot: snapshot.occupied, {}, "reads_only_counts = False"),
    ],
)
def test_a_method_that_does_not_apply_says_why_and_names_another(source, policy, options, message):
    with pytest.raises(MethodError, match=message):
        evaluate(source, policy, **options)


def test_isolation_kpis_are_trapezoid_moments_over_the_other_providers_sweep():
    document = scenario(((0,), (0,)), max_flows=2)
    document["providers"] = [
        {
            "name": f"sp{i}",
            "arrival_rate": 1,
            "flow_size_mbit": 80,
            "sweep": [0, 2 * i],
            "cell_shares": {f"cell{i}": 1},
        }
        for i in (1, 2)
    ]
    document["slices"][1]["provider"] = "sp2"
    (swept,) = isolation(document, "lt", points=3)
    points = [
        evaluate(load_scenario(document, loads={"sp2": x}), "lt")[0].slices["s1"] for x in (0, 2, 4)
    ]
    ideal_s, _, blocking = mmck(1, Network(document).clear_rate_mbps[0] / 80, 1, 2)
    expected, weights = [], np.array([0.25, 0.5, 0.25])
    for ratios in (
        [p.delay_s / ideal_s for p in points],
        [80 * (1 - blocking) / p.throughput_mbps for p in points],
    ):
        expected += [weights @ ratios, weights @ (ratios - weights @ ratios) ** 2]
    assert astuple(swept.tenants["sp1/mvno1"]) == pytest.approx(expected)
    assert not swept.own_load


def test_simulated_isolation_kpis_agree_with_solved_ones():
    (exact,), (simulated,) = (
        isolation(scenario(), "lt", method=m, points=3) for m in ("exact", "simulation")
    )
    assert exact.own_load
    for truth, estimate, half_width in zip(
        *map(astuple, (exact.mean, simulated.mean, simulated.half_width.mean)), strict=True
    ):
        assert estimate == pytest.approx(truth, abs=1.5 * half_width)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize(("speed_up", "max_flows"), [(1e6, 3), (1e3, 3), (1, 100)])
def test_exact_random_is_right_or_says_so_when_time_scales_differ(
    direct, speed_up, max_flows, monkeypatch
):
    """With one channel per slice there is no choice, so random must equal the LT."""
    document = scenario(((0,), (0,)), max_flows=max_flows)
    document["providers"] = [
        {
            "name": f"sp{i}",
            "arrival_rate": 0.6 * k,
            "flow_size_mbit": 80 / k,
            "cell_shares": {f"cell{i}": 1},
        }
        for i, k in ((1, 1), (2, speed_up))
    ]
    document["slices"][1]["provider"] = "sp2"
    (lt,) = evaluate(document, "lt")
    for module, policy in ((exact_random, "random"), (chain, "lt")):
        monkeypatch.setattr(module, "can_factorise", lambda shape: direct or len(shape) == 1)
        monkeypatch.setattr(chain, "_MAX_BLOCK_STATES", 1)
        occupancy = find_occupancy(
            resolve(Network(document), policy, {}, 0).candidates[0], "exact", Settings()
        )
        cost = kpi_samples(Network(document), occupancy).isolation_cost[0]
        assert cost == pytest.approx(lt.isolation_cost, rel=1e-4) or not (
            occupancy.converged or direct
        )


def test_a_slice_that_the_simulation_hardly_saw_is_reported():
    document = scenario()
    document["providers"][0]["cell_shares"] = {"cell1": 1, "cell2": 1e-9}
    with pytest.warns(ResultWarning, match="fewer than 30 simulated flows ended in s2"):
        (score,) = evaluate(document, "lt", method="simulation")
    assert score.isolation_cost == pytest.approx(1, abs=0.02)


def test_starving_a_slice_is_reported():
    with pytest.warns(ResultWarning, match="idling starves"):
        evaluate(scenario(load=200), "optimal", idle=True)
