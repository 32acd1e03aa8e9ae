"""The public functions write what the commands write."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

import policies
from analytic import InputError, load_scenario, save_scenario
from policies.training.training_run import curve_of, levels_of
from ranslice_gym import plot_scenario
from tests.builders import scenario, with_slas
from tests.stored.comparing import read_csv


def texts(svg):
    return re.findall(r"<!-- (.*) -->", Path(svg).read_text())


def test_evaluates_plot_shows_each_value_and_the_optimum():
    scores = policies.evaluate("congested", plot="a.svg", csv="a.csv")
    shown = texts("a.svg")
    assert f"optimum: {scores[0].gap.optimal_cost:.3f}" in shown
    assert {f"{score.isolation_cost:.3f}" for score in scores} <= set(shown)
    assert read_csv("a.csv")[0]["isolation_cost"] == scores[0].isolation_cost
    assert not any("SLA" in text for text in shown)


def test_evaluates_plot_shows_violations_where_there_is_an_sla():
    (score,) = policies.evaluate(with_slas(scenario(), 1.0), "lt", flows=5000, plot="a.svg")
    assert f"{100 * score.sla_violations.value:#.3g}" in texts("a.svg")


@pytest.mark.parametrize("function", [policies.evaluate, policies.isolation])
def test_an_output_that_exists_is_refused_before_any_work(function):
    Path("a.csv").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        function(scenario(), csv="a.csv", progress=lambda *_: pytest.fail("work began"))
    assert Path("a.csv").read_text() == "mine"
    function(scenario(), "lt", csv="a.csv", force=True)
    assert read_csv("a.csv")[0]["policy"] == "lt"


def test_train_reports_by_default_and_a_longer_run_drops_the_old_report():
    run = policies.train(scenario(), steps=1, out="run")
    saved = json.loads(Path("run/results.json").read_text())["results"]
    assert [result["policy"] for result in saved] == ["random", "lt", "agent"]
    assert saved[-1]["isolation_cost"] == run.scores[-1].isolation_cost
    assert Path("run/learning_curve.png").exists()
    longer = policies.train(out="run", resume=True, steps=9000, report=False)
    assert longer.scores == []
    assert read_csv("run/learning_curve.csv")[-1]["steps"] >= 9000
    assert not Path("run/results.json").exists()
    assert not Path("run/learning_curve.png").exists()


def test_a_controllers_curve_ends_at_its_score_above_the_optimum():
    run = policies.train("two-cells", period_s=0.5, reslice=True, steps=1)
    levels = levels_of(run)
    assert list(levels) == ["best-static", "proportional", "max-weight", "optimum"]
    assert levels["optimum"] < curve_of(run)[1][-1] == pytest.approx(run.scores[-1].isolation_cost)


@pytest.mark.parametrize(
    ("options", "time_s"),
    [({"flow_sizes": "fixed"}, 1), ({"measured_load": "load.csv"}, 1), ({}, 1e305)],
)
def test_a_refused_replay_names_nothing_that_evaluate_lacks(options, time_s):
    Path("log.csv").write_text(f"time_s,slice,size_mbit\n{time_s},s1,8\n{2 * time_s},s2,8\n")
    with pytest.raises(InputError) as refusal:
        policies.evaluate(scenario(), arrivals="log.csv", **options)
    assert not re.search("trace.start|vary_loads|load_profile|horizon", str(refusal.value))


def test_a_scenario_is_saved_and_drawn():
    save_scenario("two-cells", "a.toml")
    assert load_scenario("a.toml") == load_scenario("two-cells")
    plot_scenario("a.toml", "a.svg")
    assert "two-cells" in texts("a.svg")
    for write, name in (save_scenario, "a.toml"), (plot_scenario, "a.svg"):
        with pytest.raises(InputError, match="exists already"):
            write("congested", name)


def test_a_short_runs_curve_leaves_out_the_returns_from_the_empty_start():
    points = [policies.CurvePoint(steps, -steps / 1e5, None) for steps in (512, 1024, 9000, 18_000)]
    run = policies.train(with_slas("two-cells", 1.0), period_s=0.5, steps=1, report=False)
    assert curve_of(replace(run, curve=points))[:2] == ([18_000], [0.18])
