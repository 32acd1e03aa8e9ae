"""Under `gnb = "srsran"` a cell is shared, counted and updated as that base station does it."""

import json

import gymnasium as gym
import numpy as np
import pytest

import policies
from analytic import InputError, Network, ResultWarning, load_scenario
from analytic.network.scenario.link_curves import curve_points
from benchmarks.srsran import slots
from benchmarks.srsran.runs import CASES, KEYS, delay_errors, flows_of
from ranslice_cli.main import main
from ranslice_gym import QuotaTask, RanSliceQuotaEnv
from tests.builders import one_carrier, with_slas

QUOTA, FREE = {"task": "quota"}, (0, 0, 100, 0)


def cell(*ratios, radio=None, **provider):
    slices = [dict(zip(KEYS, values, strict=True)) for values in ratios]
    return load_scenario(one_carrier(*slices, radio=radio, **provider), gnb="srsran")


@pytest.mark.parametrize("case", CASES)
def test_mean_delays_are_within_10_percent_of_those_that_its_scheduler_gave(case):
    flows = flows_of(case)
    assert abs(delay_errors(CASES[case], flows, flows["srsran_delay_s"])).max() < 0.1


def test_the_standard_rule_is_far_from_that_scheduler_under_minimums():
    flows = flows_of("one-gnb")
    assert delay_errors(CASES["one-gnb"], flows, flows["srsran_delay_s"], "standard")[0] < -0.8


@pytest.mark.parametrize(
    "ratios",
    [
        [(0, 30, 100, 0), FREE, FREE],
        [(0, 20, 100, 2), (0, 0, 100, 1), (0, 0, 60, 0)],
        [(20, 20, 20, 2), (0, 30, 100, 1), FREE],
    ],
    ids=str,
)
def test_other_ratios_give_the_delays_of_its_turns_followed_slot_by_slot(ratios):
    flows = {key: column[:700] for key, column in flows_of("priority").items()}
    assert abs(delay_errors(ratios, flows, slots.delays_s(ratios, flows))).max() < 0.12


@pytest.mark.parametrize(
    ("flows", "ratios", "percent"),
    [
        ((1, 3), [FREE, FREE], (50, 50)),
        # Another slice's turn lies between the two of a lone flow.
        ((1, 0), [(0, 30, 100, 1), (0, 10, 100, 0)], (30, 0)),
        ((1, 0), [(0, 30, 100, 0), (0, 0, 100, 1)], (30, 0)),
        ((1, 0), [(0, 30, 100, 0), FREE], (30, 0)),
        ((2, 0), [(0, 30, 100, 1), (0, 10, 100, 0)], (100, 0)),
        ((1, 1), [(0, 30, 100, 1), FREE], (100, 0)),
        # A dedicated ratio bounds each other slice, but not their sum.
        ((0, 1, 0), [(10, 10, 100, 1), FREE, FREE], (0, 90, 0)),
        ((0, 1, 1), [(10, 10, 100, 1), FREE, FREE], (0, 50, 50)),
        ((1, 0), [(0, 0, 33.9, 0), FREE], (33, 0)),
    ],
)
def test_shares_match_turns_worked_by_hand(flows, ratios, percent):
    resources = QuotaTask(ratio_step=0.1).resources(Network(cell(*ratios)))
    shares = resources.shares(resources.own_decision(), np.array([flows]))
    assert 100 * shares[0] == pytest.approx(percent)


@pytest.mark.parametrize(("spacing_khz", "slot_s"), [(15, 1e-3), (30, 5e-4)])
@pytest.mark.parametrize("method", ["exact", "replay"])
def test_a_flow_takes_one_slot_more(spacing_khz, slot_s, method):
    radio = {"prbs": 1500 // spacing_khz, "subcarrier_spacing_khz": spacing_khz}
    radio["link_curve"] = [[0, 2]]
    sla = {"arrival_rate": 1e-6, "flow_size_mbit": 0.036, "max_delay_s": 0.00125}
    options = {"arrivals": {"time_s": [0.0, 1], "slice": ["s0"] * 2, "size_mbit": [0.036] * 2}}
    options = options if method == "replay" else {"method": method}
    (score,) = policies.evaluate(cell(FREE, radio=radio, **sla), "static", **QUOTA, **options)
    assert score.network.delay_s == pytest.approx(0.001 + slot_s, rel=1e-4)
    assert score.network.late == (1 if method == "replay" else None)


def saturated(scenario, **options):
    """The last slice has two flows that never end."""
    name = scenario.slices[-1].name
    arrivals = {"time_s": [0.0, 0.0], "slice": [name] * 2, "size_mbit": [1e6] * 2}
    env = RanSliceQuotaEnv(scenario, arrivals=arrivals, horizon_s=10, trace_start_s=0, **options)
    env.reset(seed=0)
    return env


def test_an_update_ends_a_dedicated_ratio_until_the_next_episode():
    env, own, changed = saturated(cell((40, 40, 100, 0), FREE)), [-0.2, 1, -1, 1], [-1, 1, -1, 1]
    infos = [env.step(action)[4] for action in (own, changed, own)]
    assert [info["prb_utilisation"][1] for info in infos] == pytest.approx([0.6, 1, 1])
    assert [info["min_ratio"][0] for info in infos] == [40, 0, 40]
    env.reset(seed=0)
    assert env.step(own)[4]["prb_utilisation"][1] == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("gnb", "options", "percent"),
    [("srsran", {}, 4), ("standard", {}, 0), ("standard", {"paused_prbs": 2}, 4)],
)
def test_a_paused_slice_keeps_two_prbs(gnb, options, percent):
    scenario = load_scenario(cell(FREE, radio={"prbs": 52}), gnb=gnb)
    assert saturated(scenario, **options).step([-1, -1])[4]["max_ratio"] == percent


@pytest.mark.parametrize(("version", "percent"), [(0, 0), (1, 2)])
def test_only_the_released_id_pauses_a_slice_wholly(version, percent):
    env = gym.make(f"RanSliceQuota-v{version}", scenario="one-gnb", action_mode="levels")
    env.reset(seed=0)
    assert env.step([0, 0, 1])[4]["max_ratio"][2] == percent


@pytest.mark.filterwarnings("ignore:.*starves")
def test_within_a_slice_its_default_gives_time_by_the_inverse_root_of_the_rate():
    scenario = load_scenario("one-gnb", gnb="srsran")

    def delay_s(**options):
        (score,) = policies.evaluate(scenario, "static", flows=3000, **QUOTA, **options)
        return score.network.delay_s

    assert delay_s() == delay_s(flow_scheduler=-0.5) != delay_s(flow_scheduler="round-robin")


class Lending(policies.Controller):
    """It changes the first slice's ratios only now and then."""

    def act(self, snapshot):
        actions = np.tile([0.0, 1, -1, 1], (len(snapshot.flows), 1))
        actions[snapshot.flows[:, 1] > 2, 0] = -1
        return actions


def test_exact_scores_match_a_simulation_and_none_beats_the_optimum():
    scenario = cell((50, 50, 100, 0), FREE, arrival_rate=1.2)
    names, options = ["static", Lending, "best-static", "optimal"], {"ratio_step": 50, **QUOTA}
    exact = policies.evaluate(scenario, names, method="exact", **options)
    simulated = policies.evaluate(scenario, names, method="simulation", flows=60_000, **options)
    for solved, run in zip(exact, simulated, strict=True):
        assert abs(run.isolation_cost - solved.isolation_cost) < 2 * run.half_width.isolation_cost
    costs = [score.isolation_cost for score in exact]
    assert costs[-1] == pytest.approx(exact[-1].gap.lower_bound)
    assert costs[-1] <= min(costs) + 1e-9 < costs[0]


@pytest.mark.parametrize("cqi", [1, 7, 15])
def test_the_cqi_is_that_of_the_users_efficiency(cqi):
    radio = {"prbs": 100, "link_curve": [[0, curve_points("nr")[cqi - 1][1]]]}
    info = saturated(cell(FREE, FREE, radio=radio)).step([-1, 1] * 2)[4]
    assert (info["cqi"].tolist(), info["backlogged_users"].tolist()) == ([0, cqi], [0, 2])


@pytest.mark.parametrize("fidelity", ["averaged", "flow"])
def test_the_cqi_falls_while_a_neighbour_transmits(fidelity):
    arrivals = {"time_s": [0, 0.15], "slice": ["west-web", "east-web"], "size_mbit": [1e6] * 2}
    options = {"arrivals": arrivals, "horizon_s": 1, "trace_start_s": 0, "fidelity": fidelity}
    env, alone, beside = RanSliceQuotaEnv("two-cells", **options), [], []
    for seed in range(20):
        env.reset(seed=seed)
        for found in alone, beside:
            found.append(env.step([-1, 1] * 4)[4]["cqi"][:2].sum())
    assert np.mean(beside) < np.mean(alone) - 1


def test_a_set_of_reports_has_a_name_and_the_default_keeps_its_seven():
    env = RanSliceQuotaEnv("one-gnb", observed_reports="srsran")
    env.reset(seed=0)
    assert list(env.snapshot().reports) == [
        "served_mbit",
        "buffered_mbit",
        "backlogged_users",
        "cqi",
    ]
    assert env.observation_space.shape == (3 * 4,)
    assert RanSliceQuotaEnv("one-gnb").observation_space.shape == (3 * 7,)
    assert len(QuotaTask(observed_reports=["standard", "cqi"]).exposed) == 5


@pytest.mark.slow
def test_back_off_gains_from_that_gnbs_reports():
    scenario = load_scenario(with_slas("two-cells", 0.5, 30), gnb="srsran")
    options = {"observed_reports": "srsran", "flows": 20_000, **QUOTA}
    fixed, reacting = policies.evaluate(scenario, ["best-static", "back-off"], **options)
    assert reacting.sla_violations.value < 0.95 * fixed.sla_violations.value


@pytest.mark.filterwarnings("ignore:.*starves")
def test_the_flag_overrides_the_scenario(capsys):
    line = "evaluate one-gnb --task quota --policy static --gnb srsran --flows 9000 --json"
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    (result,) = json.loads(capsys.readouterr().out)["results"]
    assert result["slices"]["urllc"]["late"] > 0.25
    with pytest.raises(InputError, match=r'gnb.*"srsran"'):
        load_scenario("one-gnb", gnb="srsrn")
    with pytest.warns(ResultWarning, match="gnb has no effect outside the quota task"):
        gym.make("RanSlice-v0", scenario=load_scenario("two-cells", gnb="srsran"))
