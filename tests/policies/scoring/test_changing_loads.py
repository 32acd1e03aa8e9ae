"""Confidence intervals under a daily or measured load, and what `precision` aims at."""

import json
import warnings
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from analytic import InputError, Network, ResultWarning, load_scenario, save_scenario
from benchmarks import changing_loads, coverage
from policies import evaluate, isolation
from ranslice_cli.main import main
from ranslice_gym import MeasuredLoad
from ranslice_gym.sim import windows
from ranslice_gym.traffic.options import cycle_schedule
from tests.builders import apart, mmck, scenario, with_slas
from tests.policies.scoring.test_intervals import sticky

TASKS = [("lt", {}), ("static", {"period_s": 20})]
# The `true_figures` of some random cases, which take longer to find than their scores do.
TRUTHS = json.loads(Path(__file__).with_name("forward_equations.json").read_text())


def daily(document, factors, day_s=720, **keys):
    document = load_scenario(document).to_mapping() | {"day_s": day_s}
    for provider in document["providers"]:
        provider |= {"daily_load": list(factors), **keys}
    return document


def measured(volumes, **options):
    start = datetime(2024, 1, 1)
    rows = (f"{start + timedelta(hours=n)},{volume}\n" for n, volume in enumerate(volumes))
    Path("load.csv").write_text("time,load\n" + "".join(rows))
    return MeasuredLoad("load.csv", **options)


def burst(rows, height, base=1.0):
    return np.where(np.arange(rows) == rows // 3, height, base)


def tipping(**keys):
    document = scenario([range(0, 120, 5)] * 2, 8.21, max_flows=60, widths=[5, 5], noise_rise_db=0)
    document["providers"][0] |= keys
    return document


@pytest.mark.parametrize(("policy", "task"), TASKS)
@pytest.mark.parametrize("base", [1, 0])
def test_a_short_burst_in_one_cell_blocks_as_the_mmck_formula_says(policy, task, base):
    document, volumes = apart(load=0.4 if base else 0.02), burst(1_000, 25, base)
    network = Network(document)
    rates = network.arrival_rate[0] * volumes / volumes.mean()
    flow_rate = network.clear_rate_mbps[0] / 80
    blocking = np.average(
        [rate and mmck(rate, flow_rate, 2, 5)[2] for rate in rates], weights=rates
    )
    load = measured(volumes, cell="cell1", speed_up=1)
    (score,) = evaluate(
        document, policy, measured_load=load, flows=50_000 if not task else 2_000, **task
    )
    kpis, spread = score.slices["s1"], score.half_width.slices["s1"]
    assert abs(kpis.blocking - blocking) < 1.5 * spread.blocking < 0.4 * blocking
    carried_mbps = rates.mean() * (1 - blocking) * 80
    assert abs(kpis.throughput_mbps - carried_mbps) < 1.5 * spread.throughput_mbps


@pytest.mark.parametrize("wanted_s", [3, 40, 700, 9_000])
def test_the_windows_weigh_every_hour_alike_and_favour_the_busy_one(wanted_s, monkeypatch):
    # The chances are the same for every seed, and take most of the time.
    chances = cache(lambda raw, count, find=windows._chances: find(np.frombuffer(raw), count))
    monkeypatch.setattr(windows, "_chances", lambda array, count: chances(array.tobytes(), count))
    network = Network(daily(scenario(), burst(24, 3), day_s=2_400))
    cycle = windows.Cycle(cycle_schedule(network), network.arrival_rate)
    plans = [cycle.windows(wanted_s, wanted_s, 0.05, float, seed) for seed in range(150)]
    times_s = np.concatenate([plan.start_s for plan in plans])
    times_s += np.random.default_rng(0).random(len(times_s)) * plans[0].length_s
    hours = (times_s % 2_400 // 100).astype(int)
    weights = np.bincount(hours, np.concatenate([plan.weights for plan in plans]))
    np.testing.assert_allclose(24 * weights / weights.sum(), 1, atol=0.12)
    assert np.mean(hours == 8) > 2 / 24


@pytest.mark.parametrize(("number", "widest"), [(0, 0.15), (2, 0.15), (4, 0.15), (6, 0.4)])
def test_intervals_hold_the_solution_of_the_forward_equations(
    number, widest, tmp_path, monkeypatch
):
    truth = {name: np.array(values) for name, values in TRUTHS[str(number)].items()}
    monkeypatch.setattr(changing_loads, "true_figures", lambda _: truth)
    trials = coverage.changing_trials(changing_loads.random_case(number, 5, tmp_path), 8)
    assert np.mean([trial.held for trial in trials]) > 0.85
    assert not any(trial.warned for trial in trials)
    assert np.median([trial.relative_half_width[0] for trial in trials]) < widest


@pytest.mark.release
@pytest.mark.parametrize("number", TRUTHS)
def test_the_stored_solutions_are_those_of_the_forward_equations(number, tmp_path):
    truth = changing_loads.true_figures(changing_loads.random_case(int(number), 5, tmp_path))
    for name, values in truth.items():
        is_simulated = name in ("late", "violations")
        assert values == pytest.approx(TRUTHS[number][name], rel=0.05 if is_simulated else 1e-4)


def test_a_congestion_that_outlasts_its_burst_is_simulated_from_before_the_burst():
    document = daily(tipping(), factors := [0.5] * 20 + [2, 0.97, 0.97, 0.97], day_s=15_000)
    network = Network(document)
    case = changing_loads.Case(
        "", network.scenario, [], {"seed": 0}, np.c_[factors, factors], 15_000
    )
    cost = changing_loads.cost_of(network, changing_loads.solved(case, network, "lt").distribution)
    (score,) = evaluate(document, "lt", flows=40_000)
    assert abs(score.isolation_cost - cost) < 1.5 * score.half_width.isolation_cost < 0.2 * cost


def test_two_regimes_are_reported_under_a_daily_load():
    document = daily(scenario([range(0, 240, 20)], load=6, max_flows=20), [0.99, 1.01])
    with pytest.warns(ResultWarning) as caught:
        (score,) = evaluate(document, sticky(14), idle=True, flows=3_000)
    assert any("two regimes" in str(each.message) for each in caught)
    assert not score.converged
    assert score.regimes["from_empty"].network.blocking < 0.02
    assert score.regimes["from_full"].network.blocking > 0.2


def test_a_peak_that_no_window_can_find_is_warned_of(monkeypatch):
    # As with a file of a million rows, a tile is then far longer than the burst.
    monkeypatch.setattr(windows, "_MOST_TILES", 2)
    load = measured(burst(5_000, 20), speed_up=0.1)
    with pytest.warns(ResultWarning, match="peaks of the load"):
        evaluate(apart(load=2), "lt", measured_load=load, flows=1_000)


def test_policies_that_act_alike_get_the_same_traffic():
    def last_first(snapshot):
        return np.tile(np.arange(4), (len(snapshot.flows), 1))

    document = with_slas(daily(apart(load=2), [0, 1, 3, 0.5], day_s=50_000), 2)
    lt, mirrored = evaluate(document, ["lt", last_first], flows=5_000)
    assert mirrored.cost_over_lt.half_width < lt.half_width.isolation_cost / 3


def test_rare_violations_in_many_slices_are_bounded_closely():
    (score,) = evaluate(with_slas(daily("hex-19", [0.2, 0.4]), 60), "random", flows=20_000)
    # Far less than 3.7 full buffers in every slice, which could hardly all have been missed.
    bound = 3.7 * Network("hex-19").max_flows.sum() / 20_000
    assert score.sla_violations.value < score.sla_violations.half_width < bound / 5


def test_each_round_of_precision_is_longer_than_the_last_under_a_raised_load():
    rounds = []

    def note(task, done, planned):
        rounds.extend([done] * (task == "Scoring" and done == planned))
        assert len(rounds) < 6

    document = daily(scenario(load=0.1), [15, 17])
    (score,) = evaluate(document, "lt", flows=2_000, precision=0.3, progress=note)
    assert len(rounds) > 1
    assert score.half_width.isolation_cost <= 0.3


@pytest.mark.parametrize("method", ["auto", "simulation"])
@pytest.mark.parametrize("names", [["lt"], ["lt", "random"]])
def test_precision_can_aim_at_sla_violations(method, names):
    def half_width(precision):
        options = {"flows": 2_000, "precision": precision, "precision_of": "sla"}
        score = evaluate(with_slas(scenario(), 2), names, method=method, **options)[-1]
        assert score.method == method.replace("auto", "exact")
        return (score.sla_violations_over_first or score.sla_violations).half_width

    assert half_width(0.004) <= 0.004 < half_width(1)


def test_the_command_aims_at_sla_violations(capsys):
    flags = ["--policy=lt", "--flows=2000", "--precision=0.004", "--precision-of=sla", "--json"]
    save_scenario(load_scenario(with_slas(scenario(), 2)), "sla.toml")
    with pytest.raises(SystemExit, match="0"):
        main(["evaluate", "sla.toml", *flags])
    assert (
        json.loads(capsys.readouterr().out)["results"][0]["sla_violations"]["half_width"] <= 0.004
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"precision_of": "cost"}, "needs precision"),
        ({"precision_of": "sla", "precision": 0.1}, "max_delay_s"),
        ({"precision_of": "delay", "precision": 0.1}, "precision_of"),
    ],
)
def test_an_aim_that_has_no_meaning_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        evaluate(scenario(), "lt", **options)


@pytest.mark.slow
def test_two_regimes_of_the_sla_simulation_surface_beside_exact_figures():
    document = tipping(max_delay_s=15, sweep=[1, 8.21])
    with pytest.warns(ResultWarning, match="simulation of its SLAs.*two regimes"):
        (score,) = evaluate(document, "lt", flows=2_000)
    with pytest.warns(ResultWarning, match="simulation of its SLAs.*two regimes"):
        (swept,) = isolation(document, "lt", flows=2_000, points=2)
    light, heavy = swept.sweeps["sp1"]
    assert (score.method, score.converged, swept.converged) == ("exact", False, False)
    assert score.regimes["from_empty"].network.late < score.regimes["from_full"].network.late
    assert light.converged
    assert light.sla_violations.value < heavy.sla_violations.value


def test_too_few_flows_for_the_sla_figures_are_warned_of():
    document = with_slas("two-cells", 1, 1)
    document["providers"][0]["arrival_rate"] = 0.01
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        evaluate(document, "lt", flows=1_000)
    assert ["fewer than 30" in str(each.message) for each in caught] == [True]


@pytest.mark.parametrize(("number", "has_a_choice"), [(166, True), (97, True), (95, False)])
def test_the_study_s_truth_is_of_the_policies_that_it_scores(
    number, has_a_choice, tmp_path, monkeypatch
):
    """In the first the LT's ties matter. In the others each slice has one channel."""
    monkeypatch.setattr(changing_loads, "_REFERENCE_FLOWS", 10_000)
    monkeypatch.setattr(changing_loads, "_FEWEST_PERIODIC_CYCLES", 1)
    case = changing_loads.random_case(number, 7, tmp_path)
    truth = changing_loads.true_figures(case)
    _, other = evaluate(case.scenario, case.names, **case.options)
    difference = other.cost_over_lt or other.cost_over_first
    assert abs(difference.value - truth["difference"]) <= 2 * difference.half_width
    assert (truth["difference"] != 0) == has_a_choice
