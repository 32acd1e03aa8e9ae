import json
from pathlib import Path

import numpy as np
import pytest

from analytic import InputError, Network, hexagonal_scenario, load_scenario
from policies import benchmark, evaluate, load_policy, train
from policies.agents.cell_view import CellView
from policies.periodic.trainer import ControlVariate
from ranslice_gym import ControlTask, MeasuredLoad
from ranslice_gym.periodic.task import PeriodicEngine
from ranslice_gym.traffic.options import at_constant_load
from tests.builders import with_slas

pytestmark = pytest.mark.usefixtures("_short_curve")

TASK = {"period_s": 0.5, "reslice": True}
QUICK = TASK | {"report": False, "steps": 1}


@pytest.mark.slow
def test_a_controller_learns_to_beat_the_best_static_division():
    run = train("two-cells", **QUICK | {"steps": 500_000})
    (score,) = evaluate("two-cells", run.folder)
    assert (score.method, score.task.period_s, score.task.reslice) == ("exact", 0.5, True)
    assert score.isolation_cost == pytest.approx(run.curve[-1].isolation_cost)
    assert score.gap_closed.value > 0.3


@pytest.mark.slow
@pytest.mark.usefixtures("_without_gap")
def test_cells_that_share_a_network_learn_from_late_reports():
    options = {"network": "cells", "observations": "reports", "report_delay": 1}
    document = with_slas("two-cells", 0.6, 3)
    untrained, run = (train(document, **QUICK | options | {"steps": n}) for n in (1, 120_000))
    agent, *others = evaluate(document, [run.folder, "static", untrained.folder], flows=60_000)
    assert (run.settings["reward"], agent.method) == ("sla", "simulation")
    for other in others:
        assert other.task.report_delay == 1
        assert other.sla_violations_over_first.value > other.sla_violations_over_first.half_width


@pytest.mark.release
@pytest.mark.usefixtures("_without_gap")
def test_late_reports_are_enough_for_30_percent_fewer_violations_than_static():
    options = {"network": "cells", "observations": "reports", "report_delay": 1, "steps": 1_000_000}
    run = train(document := with_slas("two-cells", 0.6, 3), **QUICK | options)
    static, agent = evaluate(document, ["static", run.folder])
    assert static.task.report_delay == 1
    assert agent.sla_violations.value < 0.7 * static.sla_violations.value


def test_the_control_variate_averages_zero_and_takes_part_of_the_returns_variance():
    engine, discount = PeriodicEngine("two-cells", 512, ControlTask.parse({"horizon_s": 1e6})), 0.8
    engine.reset(range(512))
    luck, steps = ControlVariate(engine, discount), []
    for _ in range(160):
        flows = engine.state.flows.copy()
        engine.step(np.zeros((512, 12)), (512,))
        steps.append([engine.buffers.rewards.copy(), luck.of_period(flows, engine.buffers.rewards)])
    rewards, lucks = np.swapaxes(steps[100:], 0, 1)
    assert abs(lucks.mean()) < 4 * lucks.std() / lucks.size**0.5
    weights = discount ** np.arange(len(rewards))
    assert np.var(weights @ (rewards - lucks)) < 0.8 * np.var(weights @ rewards)


def test_a_cells_view_holds_its_own_slices_however_many_it_has():
    document = load_scenario("two-cells").to_mapping()
    document["slices"] = [document["slices"][index] for index in (2, 0, 1)]
    document["providers"][1]["cell_shares"] = {"west": 1}
    view = CellView(Network(document), ControlTask.parse({"action_mode": "shares"}))
    seen = view.by_cell(np.arange(1.0, 13)[None])
    assert seen[:, :8].tolist() == [[*range(5, 13)], [1, 2, 3, 4, 0, 0, 0, 0]]
    assert view.joined(np.array([[1, 2, 3], [4, 5, 6]])).tolist() == [[4, 1, 2, 3, 6]]


@pytest.mark.parametrize("algo", ["ppo", "a2c", "sac"])
def test_a_run_resumes_extends_and_starts_another(algo):
    Path("load.csv").write_text("time,load\n2024-01-13,1\n2024-01-14,3\n")
    city, load = hexagonal_scenario(4, slices_per_cell=2), MeasuredLoad("load.csv", days=1)
    first = train(city, algo=algo, measured_load=load, **QUICK)
    assert first.settings["network"] == "cells"
    done = first.curve[-1].steps
    longer = train(out=first.folder, resume=True, steps=done + 1, report=False)
    assert longer.curve[-1].steps > done
    assert longer.settings["measured_load"] == first.settings["measured_load"]
    tuned = train(city, start_from=first.folder, steps=1, report=False)
    assert (tuned.settings["period_s"], tuned.settings["algo"]) == (0.5, algo)


@pytest.mark.usefixtures("_without_gap")
def test_a_controller_keeps_its_own_channels_or_needs_the_others():
    few = QUICK | {"hyperparameters": {"n_envs": 8}}
    own, shared = (train("two-cells", **few | {"reslice": r}).folder for r in (False, True))
    assert [s.task.reslice for s in evaluate("two-cells", [own, shared])] == [False, True]
    with pytest.raises(InputError, match="needs reslice"):
        evaluate("two-cells", shared, reslice=False)
    with pytest.raises(InputError, match="does not fit congested"):
        evaluate("congested", shared)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period_s": 0}, "positive"),
        ({"reslice": True}, "needs period_s"),
        ({"observations": "reports"}, "needs period_s"),
        ({"period_s": 1, "idle": True}, "cannot go with a period"),
        ({"period_s": 1, "algo": "dqn"}, "algorithm for the control task"),
        ({"period_s": 1, "reward": "isolation"}, "reward for the control task"),
        ({"period_s": 1, "start_from": "generalist"}, "cannot start a controller"),
    ],
)
def test_settings_of_the_other_task_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        train("two-cells", **options)
    assert not Path("runs").exists()


@pytest.mark.slow
def test_benchmark_sets_controllers_beside_the_control_baselines_with_paired_differences():
    rows = benchmark(["two-cells"], seeds=1, steps=1, jobs=1, flows=20_000, **TASK)
    closed = {row.policy: row.gap_closed for row in rows}
    assert list(closed) == ["static", "best-static", "proportional", "lt", "max-weight", "ppo"]
    assert closed["best-static"] == pytest.approx(0, abs=1e-6)
    assert json.loads(Path("benchmark/study.json").read_text())["period_s"] == 0.5
    (row,) = (row for row in rows if row.policy == "proportional")
    options = TASK | {"method": "simulation", "flows": 20_000}
    paired = evaluate("two-cells", ["lt", "proportional"], **options)[1].cost_over_first
    assert (row.over_lt.iqm, row.over_lt.high) == (paired.value, paired.value + paired.half_width)
    assert paired.half_width > 0


@pytest.mark.usefixtures("_without_gap")
def test_the_pretrained_controller_of_two_cells_beats_the_lookahead():
    lookahead, agent = evaluate("two-cells", ["lookahead", "pretrained"], **TASK)
    assert agent.isolation_cost < 1.33 < lookahead.isolation_cost


@pytest.mark.parametrize("is_daily", [False, pytest.param(True, marks=pytest.mark.release)])
def test_the_pretrained_controller_of_three_services_beats_proportional_shares(is_daily):
    daily = load_scenario("three-services")
    pretrained = load_policy("pretrained", daily, control=True)
    scored_on = daily if is_daily else at_constant_load(daily)
    change = evaluate(scored_on, ["proportional", pretrained], flows=20_000)[1]
    assert change.sla_violations_over_first.value < -change.sla_violations_over_first.half_width


def test_a_loaded_best_static_is_tuned_for_the_calls_reward(monkeypatch):
    monkeypatch.setattr("policies.periodic.tuning._BUDGET", 1e5)
    loaded = load_policy("best-static", "two-cells")
    scores = evaluate("two-cells", [loaded, "best-static"], period_s=0.5, reward="spectrum")
    # Each of the four slices keeps one of the six channels.
    assert [score.network.spectrum for score in scores] == pytest.approx([4 / 6] * 2)
