"""The estimator that takes the traffic's noise out of a simulation, and when a simulation stops."""

import threading
from collections import defaultdict

import numpy as np
import pytest

import analytic
import policies
from analytic.queueing.intervals import (
    EXTREMES,
    Queues,
    Regression,
    balanced_distribution,
    half_width,
    resample,
    sampled_counts,
    without_bias,
)
from analytic.queueing.occupancy import Occupancy, Service
from analytic.queueing.single_queue import stationary_occupancy, zero_interference
from benchmarks import coverage
from policies.loading import resolve
from policies.scoring.methods import Settings, find_occupancy
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS

CONTROL, QUOTA = {"period_s": 0.5, "reslice": True}, {"task": "quota", "period_s": 0.5}


def simulated(scenario, policy, flows=30_000, **keywords):
    network = analytic.Network(scenario)
    (candidate,) = resolve(network, policy, keywords, 0).candidates
    return network, find_occupancy(candidate, "simulation", Settings(flows=flows))


def costs(network, *distributions):
    return [(each * zero_interference(network).cost).sum(axis=(1, 2)) for each in distributions]


def flows_simulated(*arguments, **options):
    """The scores, and the flows that each policy had reached before its bar was filled."""
    done = defaultdict(list)
    scores = policies.evaluate(*arguments, **options, progress=lambda t, n, _: done[t].append(n))
    return scores, [done[f"Simulating {score.policy}"][-2] for score in scores]


def test_the_balance_extends_a_steady_rate_to_counts_that_were_never_seen():
    rates = np.minimum(np.arange(9), 2) * 1.5
    seconds = np.array([[[500.0, 300, 40, 2, 0, 0, 0, 0, 0]]])
    one = np.ones(1, int)
    estimate = balanced_distribution(Queues(one * 0.9, one * 8, one * 2), seconds, seconds * rates)
    assert estimate[0, 0] == pytest.approx(stationary_occupancy(0.9, rates))


def test_one_visit_without_service_does_not_swallow_the_distribution():
    rates = np.minimum(np.arange(21), 1) * 2.0
    seconds = 2_000 * stationary_occupancy(1, rates) * (np.arange(21) <= 10)
    completions, one = seconds * rates * (np.arange(21) < 10), np.ones(1, int)
    estimate = balanced_distribution(
        Queues(one, one * 20, one), seconds[None, None], completions[None, None]
    )
    assert estimate[0, 0] @ np.arange(21) == pytest.approx(1, abs=0.15)


def test_a_count_that_is_never_served_leaves_the_next_as_it_is():
    rates, one = np.array([0, 0, 2.0, 2, 2, 2]), np.ones(1, int)
    truth = stationary_occupancy(1, rates)
    seconds = 1e6 * truth[None, None]
    estimate = balanced_distribution(Queues(one, one * 5, one), seconds, seconds * rates)
    assert estimate[0, 0] == pytest.approx(truth, abs=1e-4)


def test_noisy_rates_do_not_bias_a_mean_over_many_slices():
    slices, rates = np.ones(5_000, int), np.minimum(np.arange(7), 1) * 1.5
    truth, occupancy = stationary_occupancy(1, rates), Occupancy("", np.zeros(0), np.zeros(0))
    noise = np.random.default_rng(0).gamma(8, 1 / 8, (8, len(slices), 1))
    seconds = 1e6 * truth * np.ones(noise.shape)
    tallies = (resample(occupancy, each) for each in (seconds, seconds * rates * noise))
    estimate = balanced_distribution(Queues(slices, slices * 6, slices), *tallies)
    corrected = without_bias(estimate, slices * 6)
    before, after = (
        (each[0].mean(axis=0) - truth) @ np.arange(7) for each in (estimate, corrected)
    )
    assert before > 0.03
    assert abs(after) < before / 4
    assert corrected[EXTREMES] == pytest.approx(estimate[EXTREMES])


def test_the_offered_volume_does_not_lower_the_cost_of_many_slices():
    network = analytic.Network("hex-19")
    generator, ideal, errors = np.random.default_rng(0), zero_interference(network), []
    counts, service = np.arange(ideal.cost.shape[1]), Service((False,) * 19, False, False)
    for _ in range(100):
        volume = generator.uniform(0, 2, (12, 19))
        holds_flows = (volume / 2)[..., None]
        distribution = (1 - holds_flows) * (counts == 0) + holds_flows * (counts == 4)
        occupancy = Occupancy(
            "simulation",
            distribution,
            volume,
            service=service,
            completions=distribution,
            offered_mbps=volume * network.arrival_rate * network.flow_size_mbit,
        )
        (cost,) = costs(network, sampled_counts(network, occupancy).distribution)
        errors.append(cost[0] / ideal.cost[:, [0, 4]].mean(axis=1).sum() - 1)
    assert abs(np.mean(errors)) < 0.005


def test_rare_blocking_is_bounded_where_each_slice_sees_few_flows():
    trial = coverage.many_slices_trial(44, seed=11)
    assert trial.held[coverage.FIGURES.index("slice blocking")] > 0.9


@pytest.mark.parametrize("runs", [8, 32])
def test_a_fitted_slope_is_paid_for_in_the_interval(runs):
    generator, held, widths = np.random.default_rng(0), [], []
    occupancy = Occupancy("simulation", np.zeros(0), np.zeros(0))
    for _ in range(400):
        control, rest = generator.normal(size=(2, runs))
        known, figure = (resample(occupancy, x) for x in (control, 50 + 5 * control + rest))
        estimate = Regression([(known, 1.0)])(figure)
        held.append(abs(estimate[0] - 50) <= half_width(estimate))
        widths.append(half_width(estimate) / half_width(figure))
    assert 0.93 <= np.mean(held) <= 0.99
    assert np.median(widths) < 0.3


@pytest.mark.parametrize(
    ("scenario", "policy", "keywords", "least_cut"),
    [
        ("paper-multi", "lt", {}, 12),
        ("paper-single", "random", {"fidelity": "flow"}, 2),
        ("two-cells", "max-weight", CONTROL, 2),
        ("two-cells", "static", QUOTA, 2),
    ],
)
def test_the_balance_cuts_the_variance_in_every_task(scenario, policy, keywords, least_cut):
    network, occupancy = simulated(scenario, policy, **keywords)
    counts = sampled_counts(network, occupancy)
    estimate, plain = costs(network, counts.distribution, counts.observed)
    assert counts.is_balanced.all()
    assert plain[1:-4].var() > least_cut * estimate[1:-4].var()
    assert abs(estimate[0] - plain[0]) < 1.5 * half_width(plain)


@pytest.mark.parametrize(("policy", "keywords"), [("max-weight", CONTROL), ("static", QUOTA)])
def test_a_periodic_task_agrees_with_its_exact_score(policy, keywords):
    (exact,) = policies.evaluate("two-cells", policy, method="exact", **keywords)
    (score,) = policies.evaluate("two-cells", policy, method="simulation", **keywords)
    assert abs(score.isolation_cost - exact.isolation_cost) < 1.5 * score.half_width.isolation_cost
    for name in ("delay_s", "waiting_s", "service_s", "blocking", "prb_utilisation"):
        error = abs(getattr(score.network, name) - getattr(exact.network, name))
        assert error <= 1.5 * getattr(score.half_width.network, name), name


class ShortestFirst(policies.Controller):
    """It favours the slice with the fewest bits left, and wrongly claims to read only counts."""

    def act(self, snapshot):
        left = snapshot.reports["buffered_mbit"]
        is_first = left <= np.median(left, axis=1, keepdims=True)
        return np.stack([2.0 * is_first - 1, np.ones(left.shape)], axis=2).reshape(len(left), -1)


@pytest.mark.parametrize(
    ("policy", "keywords"),
    [
        ("lt", {"flow_sizes": "fixed"}),
        ("lt", {"load_profile": [(0, 0.5), (100, 1.2)]}),
        ("proportional", CONTROL),
        (ShortestFirst, QUOTA),
    ],
)
def test_the_offered_volume_stands_in_where_the_balance_fails(policy, keywords):
    network, occupancy = simulated("two-cells", policy, **keywords)
    counts = sampled_counts(network, occupancy)
    estimate, plain = costs(network, counts.distribution, counts.observed)
    assert not counts.is_balanced.any()
    assert estimate[1:-4].var() < plain[1:-4].var()


def test_blocking_that_was_never_seen_gets_a_value():
    scenario = analytic.load_scenario("paper-single", loads={"sp1": 1})
    (exact,) = policies.evaluate(scenario, "lt", method="exact")
    (score,) = policies.evaluate(scenario, "lt", method="simulation", flows=100_000)
    assert exact.network.blocking < 1e-7
    assert score.network.blocking == pytest.approx(exact.network.blocking, rel=0.5)
    assert abs(score.network.blocking - exact.network.blocking) <= score.half_width.network.blocking
    assert score.half_width.network.blocking < 1e-7


@pytest.mark.parametrize("keywords", [{}, {"period_s": 1}])
def test_an_interval_holds_where_no_noise_is_left(keywords):
    lone = analytic.hexagonal_scenario(1)
    exact, score = (
        policies.evaluate(lone, "lt", method=method, flows=5_000, **keywords)[0]
        for method in ("exact", "simulation")
    )
    for name in ("delay_s", "blocking", "throughput_mbps"):
        value, half_width = (getattr(each.network, name) for each in (score, score.half_width))
        assert abs(value - getattr(exact.network, name)) < half_width
    assert abs(score.isolation_cost - 1) < score.half_width.isolation_cost < 0.01


def test_a_simulation_stops_once_every_cost_is_known():
    scores, flows = flows_simulated("paper-multi", ["random", "lt"], method="simulation")
    assert all(each.half_width.isolation_cost <= 0.01 * each.isolation_cost for each in scores)
    assert max(flows) < DEFAULT_FLOWS / 3
    assert flows[0] == pytest.approx(flows[1], rel=0.2)
    assert flows_simulated("paper-multi", "lt", method="simulation", flows=200_000)[1][0] == 200_000


def test_a_cost_that_stays_uncertain_stops_at_the_budget():
    (score,), (flows,) = flows_simulated("hex-7", "lt", method="simulation")
    assert score.half_width.isolation_cost > 0.01 * score.isolation_cost
    assert flows == DEFAULT_FLOWS


def test_a_simulation_goes_on_for_its_sla_and_for_a_quiet_slice():
    document = analytic.load_scenario("paper-multi").to_mapping()
    (usual,) = flows_simulated(document, "lt", method="simulation")[1]
    document["providers"][0]["arrival_rate"] = 0.005
    assert flows_simulated(document, "lt", method="simulation")[1][0] > 2 * usual
    document = analytic.load_scenario("paper-single").to_mapping() | {"format_version": 2}
    document["providers"][0]["max_delay_s"] = 5
    (score,) = policies.evaluate(document, "lt")
    assert score.sla_violations.half_width <= 0.05 * score.sla_violations.value


def test_cores_change_no_result_and_own_code_stays_in_its_thread():
    threads = set()

    def note(*_):
        threads.add(threading.current_thread())

    def users_policy(snapshot):
        note()
        return np.zeros((len(snapshot.flows), snapshot.network.num_channels))

    random = policies.load_policy("random", "paper-single")
    chosen, options = [random, "lt", "local-search", users_policy, random], {"method": "simulation"}
    one, several = (
        policies.evaluate("paper-single", chosen, **options, jobs=jobs, progress=note)
        for jobs in (1, 3)
    )
    assert [score.to_json() for score in one] == [score.to_json() for score in several]
    assert one[0].isolation_cost == one[-1].isolation_cost
    assert threads == {threading.current_thread()}


def test_a_batch_that_is_shared_among_cores_gives_the_same_score(monkeypatch):
    monkeypatch.setattr("policies.jobs._LEAST_SHARED_WORK", 200)
    one, several = (
        policies.evaluate("hex-7", ["max-weight", "generalist"], flows=3_000, jobs=jobs)
        for jobs in (1, 5)
    )
    assert [score.to_json() for score in one] == [score.to_json() for score in several]


def test_an_interrupt_ends_every_thread():
    def interrupt(task, done, total):
        if task.startswith("Simulating"):
            assert threading.active_count() > before
            raise KeyboardInterrupt

    before, options = threading.active_count(), {"method": "simulation", "flows": 10**9, "jobs": 2}
    with pytest.raises(KeyboardInterrupt):
        policies.evaluate("paper-single", ["random", "lt"], **options, progress=interrupt)
    assert threading.active_count() == before


def test_jobs_are_checked():
    with pytest.raises(analytic.InputError, match="jobs"):
        policies.evaluate("congested", jobs=0)
