import csv
import json
from pathlib import Path

import numpy as np
import pytest

import policies
from analytic import InputError, MethodError, Network, ResultWarning, load_scenario
from benchmarks.ns3.comparison import compare
from policies.periodic import tuning
from policies.quota import baselines
from policies.quota.back_off import Capping, Thresholds
from ranslice_cli.main import main
from ranslice_gym import QuotaTask, RanSliceQuotaEnv
from tests.builders import mmck, one_carrier, with_quotas, with_slas

QUOTA = {"task": "quota"}
COARSE = QUOTA | {"period_s": 0.5, "ratio_step": 50}


class Reacting(policies.Controller):
    def act(self, snapshot):
        weights = np.random.default_rng(0).normal(size=(snapshot.flows.shape[1], 8))
        return np.tanh(snapshot.flows @ weights / 4 + [-0.5, 1] * 4)


@pytest.mark.parametrize(("period_s", "optimum"), [(0.5, 0.9494), (0.1, 0.5923)])
def test_exact_costs_match_a_separate_implementation(period_s, optimum):
    names = ["hard", "static", "best-static", "optimal"]
    scores = policies.evaluate("two-cells", names, **COARSE | {"period_s": period_s})
    costs = [score.isolation_cost for score in scores]
    assert costs == pytest.approx([4.1046, 2.1582, 1.6910, optimum], rel=0.003)
    assert {score.method for score in scores} == {"exact"}
    assert scores[0].gap.lower_bound == pytest.approx(costs[-1])
    assert scores[0].gap.best_static_cost == pytest.approx(costs[2])


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(n, marks=pytest.mark.release) for n in (3, 4))]
)
@pytest.mark.usefixtures("_without_gap")
def test_simulation_agrees_with_the_exact_scores(seed):
    options = QUOTA | {"period_s": [0.05, 0.4, 2][seed % 3]}
    document, chosen = with_quotas(seed, hot_spots=seed == 2), ["static", "hard", Reacting]
    exact = policies.evaluate(document, chosen, method="exact", **options)
    simulated = policies.evaluate(document, chosen, method="simulation", flows=80_000, **options)
    for truth, found in zip(exact, simulated, strict=True):
        spread = found.half_width
        assert abs(found.isolation_cost - truth.isolation_cost) < 1.7 * spread.isolation_cost
        assert spread.isolation_cost < 0.15 * truth.isolation_cost
        for key in ("delay_s", "blocking", "prb_utilisation"):
            value, expected, half_width = (getattr(s.network, key) for s in (found, truth, spread))
            assert abs(value - expected) < 1.7 * half_width


@pytest.mark.parametrize("sizes", ["exponential", "fixed", "lognormal", "pareto"])
@pytest.mark.parametrize("fidelity", ["averaged", "flow"])
def test_one_cell_matches_the_processor_sharing_formula_for_any_sizes(sizes, fidelity):
    """M/G/1 with processor sharing has the counts of M/M/1, even with a limit on the flows."""
    document = one_carrier({}, radio={"prbs": 100, "cell_radius_m": 900}, arrival_rate=3)
    flow_rate = Network(document).clear_rate_mbps[0] / 9
    document["providers"][0]["arrival_rate"] = 0.7 * flow_rate
    options = {"flow_sizes": sizes, "fidelity": fidelity, "flows": 150_000, "method": "simulation"}
    options |= {"flow_size_cv": 1} if sizes in ("lognormal", "pareto") else {}
    (score,) = policies.evaluate(document, "static", period_s=1, **QUOTA, **options)
    delay_s, _, blocking = mmck(0.7 * flow_rate, flow_rate, 1, 8)
    assert score.network.delay_s == pytest.approx(delay_s, rel=0.03)
    assert score.network.blocking == pytest.approx(blocking, rel=0.15)
    assert score.network.prb_utilisation == pytest.approx(0.7 * (1 - blocking), rel=0.02)
    assert score.network.waiting_s == 0


def test_a_priority_hides_the_other_slice_and_an_unloaded_slice_has_a_lone_flows_delay():
    document = one_carrier({"priority": 1}, {}, {})
    document["providers"][2]["arrival_rate"] = 0
    (score,) = policies.evaluate(document, "static", **QUOTA)
    assert score.slices["s0"].delay_s == pytest.approx(mmck(1, 4, 1, 8)[0])
    assert score.slices["s2"].delay_s == pytest.approx(9 / 36)
    assert score.reassignments_per_event is None


@pytest.mark.usefixtures("_without_gap")
def test_hard_slicing_of_one_cell_is_the_yardstick_even_beside_a_dedicated_ratio():
    document = one_carrier({"dedicated_ratio": 60}, {}, {})
    with pytest.warns(ResultWarning, match="ratio_step has no effect"):
        (score,) = policies.evaluate(document, "hard", **COARSE)
    assert score.isolation_cost == pytest.approx(1, abs=1e-5)
    assert score.task == QuotaTask(0.5, 50)


def test_no_controller_beats_the_optimum_under_dedicated_ratios_and_priorities():
    scores = policies.evaluate(with_quotas(4), ["optimal", "best-static", Reacting], **COARSE)
    assert scores[0].gap.lower_bound == pytest.approx(scores[0].isolation_cost)
    assert scores[0].isolation_cost < min(score.isolation_cost for score in scores[1:])


@pytest.mark.parametrize("solved_states", [3_000, 0])
@pytest.mark.usefixtures("_without_gap")
def test_the_search_for_the_best_fixed_quotas_finds_the_enumerations(solved_states, monkeypatch):
    monkeypatch.setattr(baselines, "can_enumerate", lambda resources: False)
    monkeypatch.setattr(tuning, "_MOST_SOLVED_STATES", solved_states)
    (score,) = policies.evaluate("two-cells", "best-static", **COARSE)
    assert score.isolation_cost == pytest.approx(1.6910, rel=0.003)


@pytest.mark.parametrize(("step", "least"), [(1, 1), (25, 25)])
def test_the_best_fixed_quotas_lie_on_the_grid_and_shut_no_slice(step, least, monkeypatch):
    monkeypatch.setattr(tuning, "_BUDGET", 4e5)
    given = QUOTA | {"reward": "spectrum", "ratio_step": step, "horizon_s": 1}
    policies.record_episode(one_carrier({}), "best-static", "out", **given)
    with np.load("out/transitions.npz") as kept:
        assert kept["max_ratio"].tolist() == [[least]] * 10


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("two-cells", {}, "sets of quotas at a ratio_step of 1, which are too many"),
        ("one-gnb", {"ratio_step": 5}, "too many"),
        ("hex-19", {"ratio_step": 50}, r"1.14e\+16 states"),
        ("two-cells", {"ratio_step": 50, "action_delay": 1}, "action_delay of 0"),
    ],
)
def test_a_problem_that_is_too_large_for_optimal_is_refused(source, options, message):
    with pytest.raises(InputError, match=message):
        policies.evaluate(source, "optimal", **QUOTA, **options)


def test_late_actions_are_simulated_and_cost_more():
    prompt, late = (
        policies.evaluate("two-cells", Optimum(), action_delay=n, flows=30_000, **COARSE)[0]
        for n in (0, 2)
    )
    assert (prompt.method, late.method, late.gap) == ("exact", "simulation", None)
    assert late.isolation_cost > 1.5 * prompt.isolation_cost
    with pytest.raises(MethodError, match="action_delay of 0"):
        policies.evaluate("two-cells", Reacting, action_delay=1, method="exact", **QUOTA)


class Optimum(policies.Controller):
    """The optimum for prompt actions, as a user would wrap it."""

    def __init__(self):
        self.inner = policies.load_policy("optimal", "two-cells", task="quota")

    def act(self, snapshot):
        return self.inner.act(snapshot)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ("lt", QUOTA, "chooses channels, and the quota task takes ratios"),
        ("lookahead", QUOTA, "belongs to the control task, not to the quota task"),
        ("hard", {"period_s": 0.5}, "Set task=.quota."),
        (policies.Actor(np.tanh, ratio_step=5), {}, "Set task=.quota."),
        ("static", {"ratio_step": 10}, "ratio_step belongs to the quota task"),
        ("static", QUOTA | {"max_channels": 1}, "belongs to the control task"),
        ("proportional", QUOTA | {"observed_reports": ["active_users"]}, "reads served_mbit"),
    ],
)
def test_a_policy_or_setting_of_another_task_is_refused(policy, options, message):
    with pytest.raises(InputError, match=message):
        policies.evaluate("two-cells", policy, **options)


def test_proportional_sets_minimums_by_the_demand_that_it_is_shown():
    rows = [f"{n / 10},s{n % 2},{0.72 * (1 + 2 * (n % 2))}" for n in range(1, 400)]
    Path("a.csv").write_text("\n".join(["time_s,slice,size_mbit", *rows]))
    given = {"arrivals": "a.csv", "horizon_s": 40, "period_s": 0.2}
    policies.record_episode(one_carrier({}, {}), "proportional", "out", **QUOTA, **given)
    with np.load("out/transitions.npz") as kept:
        # They offer 3.6 and 10.8 of the cell's 36 Mbit/s.
        assert kept["min_ratio"][[0, -1]].tolist() == [[24, 24], [10, 30]]
        assert abs(kept["actions"]).max() < 1


def test_back_off_caps_the_patient_slice_of_a_neighbour_that_a_hurried_one_hears():
    document = with_slas("two-cells", 1, 60)
    Path("a.csv").write_text("time_s,slice,size_mbit\n0,west-web,300\n0,east-video,2000\n")
    env = RanSliceQuotaEnv(document, arrivals="a.csv")
    resources, maximums = QuotaTask().resources(env.network), []
    rules = [
        Capping(resources, resources.own_decision(), Thresholds(spare_s=2, cap=10, heard=heard))
        for heard in (0.001, 10)
    ]
    env.reset(seed=0)
    for _ in range(30):
        found, unheard = (rule.quotas(env.snapshot()) for rule in rules)
        assert (unheard.maximum == 100).all()
        maximums.append(env.step(found.actions()[0])[4]["max_ratio"].tolist())
    assert maximums[0] == maximums[-1] == [100] * 4
    assert maximums[1] == [100, 100, 100, 10]


@pytest.mark.usefixtures("_without_gap")
def test_back_off_keeps_a_slice_paused_that_still_has_a_trickle():
    Path("a.csv").write_text("time_s,slice,size_mbit\n0,west-web,300\n0,east-video,2000\n")
    env = RanSliceQuotaEnv(with_slas("two-cells", 1, 60), arrivals="a.csv", paused_prbs=2)
    resources = QuotaTask(paused_prbs=2).resources(env.network)
    rule = Capping(resources, resources.own_decision(), Thresholds(spare_s=2, heard=0.001))
    env.reset(seed=0)
    maximums = [env.step(rule.quotas(env.snapshot()).actions()[0])[4]["max_ratio"] for _ in "1234"]
    assert all(0 < maximum[3] <= 2 for maximum in maximums[1:])


def test_back_off_is_tuned_where_only_some_slices_have_an_sla(monkeypatch):
    monkeypatch.setattr(tuning, "_BUDGET", 4e5)
    chosen, document = ["best-static", "back-off"], with_slas("two-cells", 0.3)
    fixed, reacting = policies.evaluate(document, chosen, flows=30_000, **COARSE)
    assert reacting.sla_violations.value <= fixed.sla_violations.value + 0.01


@pytest.mark.usefixtures("_without_gap")
def test_back_off_says_so_where_it_has_no_sla_to_keep():
    with pytest.warns(ResultWarning, match="has no SLA"):
        (score,) = policies.evaluate("two-cells", "back-off", flows=30_000, **COARSE)
    assert score.isolation_cost == pytest.approx(1.691, abs=2 * score.half_width.isolation_cost)


@pytest.mark.references
def test_back_off_has_30_percent_fewer_violations_than_the_best_fixed_quotas_in_the_city(
    monkeypatch,
):
    monkeypatch.setattr(tuning, "_BUDGET", 2e6)
    monkeypatch.setattr(tuning, "_FEWEST_TRIALS", 12)
    fixed, reacting = policies.evaluate(
        "city-services", ["best-static", "back-off"], flows=30_000, **QUOTA
    )
    assert 0.03 < fixed.sla_violations.value < 0.1
    assert reacting.sla_violations.value < 0.7 * fixed.sla_violations.value


def test_delays_are_within_8_percent_of_those_that_ns3_gave():
    found = compare(Path(__file__).with_name("ns3-small"))
    assert len(found.ours_s) == 82
    assert abs(found.mean_error) < 0.08
    assert found.median_error < 0.08


def test_a_replay_counts_the_flows_of_a_slice_that_is_shut_as_late():
    Path("a.csv").write_text("time_s,slice,size_mbit\n0,s0,9\n1,s1,9\n2,s0,18\n")
    document = one_carrier({}, {"max_ratio": 0}, max_delay_s=1e6)
    with pytest.warns(ResultWarning, match="some flows never end"):
        (score,) = policies.evaluate(document, "static", arrivals="a.csv", **QUOTA)
    assert score.slices["s0"].delay_s == pytest.approx(0.375)
    assert (score.slices["s1"].late, score.starved) == (1, ("s1",))


def test_the_commands_record_and_score_the_quota_task(capsys):
    def run(line):
        with pytest.raises(SystemExit) as ended:
            main(line.split())
        assert not ended.value.code
        return capsys.readouterr().out

    summary = run("record one-gnb --task quota --seconds 5 --out day --plot day.png --json")
    assert json.loads(summary)["policy"] == "static"
    with Path("day/periods.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 50 * 3
    assert [float(row["min_ratio"]) for row in rows[:3]] == [5, 30, 0]
    assert "neighbour_power_1" in rows[0]
    table = run("evaluate two-cells --task quota --flows 20000 --report-delay 2 --csv s.csv")
    assert "quotas every 0.1 s, reports 2 periods late" in " ".join(table.split())
    assert "proportional   simulation" in table


def test_the_citys_services_have_the_priorities_and_limits_of_a_careful_operator():
    city = load_scenario("city-services")
    assert (len(city.cells), city.fidelity, city.radio.link_curve) == (21, "flow", "nr")
    assert [own.priority for own in city.slices[:3]] == [2, 1, 0]
    assert (city.providers[0].devices, city.providers[0].max_delay_s) == (3, 0.02)
