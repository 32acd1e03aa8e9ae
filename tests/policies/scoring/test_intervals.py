"""Confidence intervals hold, also where a network tips and where an event is rare."""

from itertools import pairwise

import numpy as np
import pytest

from analytic import InputError, ResultWarning, load_scenario
from analytic.core.number_text import number
from benchmarks import coverage
from policies import evaluate
from ranslice_cli.views.scores import print_scores
from ranslice_gym.sim.monte_carlo import Simulation
from tests.builders import scenario

TOY = load_scenario(scenario())


def sticky(level):
    """A slice that nearly stops serving once it holds `level` flows, which keeps it there."""

    def act(snapshot):
        return np.where((snapshot.flows >= level) & (np.arange(12) > 0), -1, 1)

    return act


def tipping(load):
    return scenario([range(0, 60, 5)] * 3, load, max_flows=15, widths=[5] * 3, noise_rise_db=0)


@pytest.mark.slow
def test_intervals_hold_on_random_scenarios_from_light_load_to_overload():
    trials = [
        coverage.trial(number, seed=7, flows=10_000) for number in range(24) if number % 4 < 3
    ]
    assert (np.mean([trial.held for trial in trials], axis=0) >= 16 / 18).all()
    assert not any(trial.warned for trial in trials)
    assert np.median([trial.relative_half_width for trial in trials]) < 0.06


def test_a_network_that_tips_is_simulated_until_it_forgets_its_start(monkeypatch):
    network, measure, found = tipping(4.3), Simulation.measure, []
    monkeypatch.setattr(Simulation, "measure", lambda *a: found.append(measure(*a)) or found[-1])
    (exact,) = evaluate(network, "lt", method="exact")
    (score,) = evaluate(network, "lt", method="simulation", flows=50_000)
    assert abs(score.isolation_cost - exact.isolation_cost) < 1.5 * score.half_width.isolation_cost
    assert score.half_width.isolation_cost < 0.1 * exact.isolation_cost
    assert found[-1].flows > 100_000


@pytest.mark.filterwarnings("ignore:.*starves", "ignore:.*out of reach")
def test_regimes_that_never_meet_are_both_given(capsys):
    network = load_scenario(scenario([range(0, 240, 20)], load=6, max_flows=20))
    with pytest.warns(ResultWarning, match="two regimes"):
        (score,) = evaluate(
            network, sticky(14), method="simulation", idle=True, flows=3_000, precision=0.1
        )
    calm, congested = score.regimes["from_empty"], score.regimes["from_full"]
    assert calm.isolation_cost == pytest.approx(1, abs=0.1)
    assert congested.network.blocking > 0.4
    assert score.isolation_cost + score.half_width.isolation_cost > congested.isolation_cost
    assert not score.to_json()["converged"]
    print_scores(network, [score], {})
    assert "Two regimes" in capsys.readouterr().out


def test_an_event_that_was_never_seen_gets_a_bound():
    network = scenario([range(0, 120, 20)] * 2, load=0.3, max_flows=8)
    (exact,) = evaluate(network, "lt", method="exact")
    # Sizes that are not exponential leave only what was counted. Erlang's loss hardly minds them.
    (score,) = evaluate(network, "lt", flow_sizes="lognormal", flow_size_cv=1, flows=20_000)
    for key in ("blocking", "waiting_s"):
        assert getattr(score.network, key) == 0 < getattr(exact.network, key)
        assert getattr(exact.network, key) < getattr(score.half_width.network, key) < 1e-3
    assert score.half_width.network.throughput_mbps > 0
    assert number(0.0, 2e-5) == "0 [0, 2e-05]"


@pytest.mark.parametrize("names", [["lt", "random"], ["random", "least-interfered"], ["random"]])
def test_precision_runs_on_until_the_difference_is_known(names):
    def last(**options):
        score = evaluate(TOY, names, method="simulation", flows=2_000, **options)[-1]
        difference = score.cost_over_lt or score.cost_over_first
        return difference.half_width if len(names) > 1 else score.half_width.isolation_cost

    assert last(precision=0.02) <= 0.02 < last(precision=10)


def test_a_precision_that_cannot_be_had_is_reported_or_refused():
    with pytest.warns(ResultWarning, match="out of reach"):
        evaluate(TOY, "lt", method="simulation", flows=2_000, precision=1e-9)
    for options in ({"precision": 0}, {"precision": 0.1, "method": "exact"}):
        with pytest.raises(InputError, match="precision"):
            evaluate(TOY, "lt", **options)


def test_progress_moves_within_one_simulation():
    reports = []
    evaluate(
        TOY, "random", method="simulation", flows=50_000, progress=lambda *a: reports.append(a)
    )
    steps = [(done, total) for task, done, total in reports if task == "Simulating random"]
    assert len({done for done, _ in steps}) > 10
    assert all(before[0] <= after[0] <= after[1] for before, after in pairwise(steps))
    assert steps[-1][0] == pytest.approx(steps[-1][1], abs=1)


@pytest.mark.parametrize("seeds", [2, 3, 5])
def test_the_interval_over_seeds_holds(seeds):
    assert 0.92 < coverage.seed_coverage(seeds, skewed=False, trials=400) < 0.995
