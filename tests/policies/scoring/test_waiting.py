"""What spares a user's time: narrow intervals, kept tuning, steady progress and quick refusals."""

import os
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import policies
from analytic import InputError, Network, load_scenario
from analytic.core.number_text import number, percent
from benchmarks import coverage
from policies.periodic import tuning
from policies.quota import back_off, baselines
from policies.scoring import plots
from ranslice_gym import QuotaTask
from ranslice_gym.sim.runs import Runs
from tests.builders import with_slas

SLAS = with_slas("two-cells", 0.3, 30)


def test_the_interval_of_few_violations_is_about_as_wide_as_their_spread_over_seeds():
    _, scenario, _, options = coverage.sla_case(9, seed=0)
    shares = [
        policies.evaluate(scenario, "static", flows=15_000, seed=seed, **options)[0].sla_violations
        for seed in range(20)
    ]
    spread = np.std([share.value for share in shares], ddof=1)
    assert 1.5 * spread < np.median([share.half_width for share in shares]) < 3 * spread


@pytest.mark.parametrize("number", [6, 10])
def test_the_interval_holds_the_solved_violations_of_a_network_that_tips(number):
    trials = coverage.sla_trials(number, seed=0, count=4)
    assert trials[0].kind == "tipping, quota task"
    assert sum(trial.held[0] for trial in trials) >= 3


def test_no_interval_reaches_past_0_or_100_percent():
    assert percent(0.0034, 0.0305, 2) == "0.34% [0.00, 3.39]"
    assert percent(0.999, 0.005) == "99.9% [99.4, 100.0]"
    assert percent(0.05, 0.002) == "5.0% ±0.2"
    assert percent(0.001, 0.002, signed=True) == "0.1% ±0.2"
    assert number(4e-5, 1e-3) == "4e-05 [0, 0.001]"
    assert number(0.01, 0.02, signed=True) == "0.010 ±0.020"


@pytest.fixture
def command(monkeypatch):
    """Scores back-off as a new process would, and tells whether it had to tune."""
    monkeypatch.setattr(tuning, "_BUDGET", 1e5)
    monkeypatch.setattr(tuning, "_FEWEST_TRIALS", 6)
    built = []
    monkeypatch.setattr(tuning, "Runs", lambda *given: built.append(given) or Runs(*given))

    def run(scenario=SLAS, **options):
        for search in (baselines.best_quotas, back_off._best_thresholds):
            search.cache_clear()
        built.clear()
        keywords = {"task": "quota", "period_s": 0.2, "flows": 1_000} | options
        return policies.evaluate(scenario, "back-off", **keywords)[0].slices, bool(built)

    return run


def test_a_second_command_takes_the_tuned_rule_from_the_cache(command):
    first, was_tuned = command()
    assert was_tuned
    assert command() == (first, False)
    assert not command(seed=1, flows=2_000)[1]


@pytest.mark.parametrize(
    "change",
    [
        {"scenario": load_scenario(SLAS, loads={"web": 5})},
        {"scenario": with_slas("two-cells", 0.3, 20)},
        {"period_s": 0.25},
        {"ratio_step": 10},
        {"report_delay": 1},
        {"fidelity": "flow"},
        {"flow_sizes": "fixed"},
        {"flow_scheduler": "fifo"},
        {"load_profile": [(0, 1), (50, 1.2)]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_rule_is_tuned_anew_for_whatever_decides_it(command, change):
    command()
    assert command(**change)[1]


def test_no_rule_is_kept_for_other_code_or_for_a_users_function(command, monkeypatch):
    command()
    monkeypatch.setattr(tuning, "source_digest", lambda *paths: "another release")
    assert command()[1]
    assert all(command(flow_scheduler=lambda flows: 0)[1] for _ in range(2))


@pytest.mark.parametrize("fault", ["cut short", "swapped", "unwritable"])
def test_a_faulty_cache_changes_no_result(command, monkeypatch, fault):
    first, _ = command()
    one, other = Path(os.environ["RANSLICE_CACHE"]).glob("tuned-*")
    contents = one.read_bytes(), other.read_bytes()
    for path, content in zip((other, one), contents, strict=True):
        path.write_bytes(content if fault == "swapped" else content[:200])
    if fault == "unwritable":
        monkeypatch.setenv("RANSLICE_CACHE", str(one / "below a file"))
    assert command() == (first, True)


@pytest.mark.parametrize("options", [{}, {"load_profile": [(0, 1), (50, 1.2)]}], ids=str)
def test_no_total_of_progress_grows_and_every_bar_fills(options):
    reports = defaultdict(list)
    options = options | {"progress": lambda task, *counts: reports[task].append(counts)}
    policies.capacity(SLAS, "static", task="quota", max_violations=0.1, **options)
    assert {"Settling static", "Simulating static"} < reports.keys()
    for counts in reports.values():
        (total,) = {total for _, total in counts}
        assert max(counts) == counts[-1] == (total, total)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"period_s": 1e6}, "Shorten the period"),
        ({"period_s": 5_000, "report_delay": 1_000}, "Shorten the period"),
        ({"reward": "spectrum", "load_profile": [(0, 1), (9, 2)], "horizon_s": 1e9}, "horizon_s"),
    ],
    ids=str,
)
def test_a_score_that_could_not_end_is_refused(options, complaint):
    with pytest.raises(InputError, match=complaint):
        policies.evaluate(SLAS, ["best-static", "proportional"], task="quota", **options)


@pytest.mark.parametrize("task", ["event", "control", "quota"])
def test_a_recording_that_is_far_too_long_is_refused_before_its_first_step(task):
    def progress(*report):
        pytest.fail("It began.")

    with pytest.raises(InputError, match="steps, the limit"):
        policies.record_episode(
            SLAS,
            "random" if task == "event" else "static",
            "day",
            task=task,
            horizon_s=1e9,
            progress=progress,
        )


@pytest.mark.parametrize("task", ["control", "quota"])
def test_a_period_that_could_not_be_scored_is_not_trained_for(task):
    with pytest.raises(InputError, match="Shorten the period"):
        policies.train(SLAS, task=task, period_s=1e6, steps=1, out="run")
    assert not Path("run").exists()


def test_a_rule_for_varied_loads_does_not_pass_for_one_at_the_stated_load():
    resources = QuotaTask().resources(Network(SLAS))
    stated, varied = (
        tuning.Tuning.of(resources, QuotaTask.parse({"reward": "quiet", "vary_loads": varies}), 1)
        for varies in (False, True)
    )
    assert repr(stated.key) != repr(varied.key)
    assert "prbs.toml" in {path.name for path in tuning._sources()}


def test_a_tenants_violations_are_its_blocked_flows_and_the_late_ones_among_the_others():
    scenario = with_slas("two-cells", 0.1, 1)
    (score,) = policies.evaluate(scenario, "static", task="quota", fidelity="flow", flows=3_000)
    for kpis in score.tenants.values():
        assert 0 < kpis.late <= kpis.violations
        assert kpis.violations == pytest.approx(kpis.blocking + (1 - kpis.blocking) * kpis.late)


def test_no_band_of_a_curve_reaches_below_0():
    axes = Figure().subplots()
    plots._curve(axes, 0, [1, 2], np.array([0.1, 1]), np.array([0.5, 0.5]))
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == 0
