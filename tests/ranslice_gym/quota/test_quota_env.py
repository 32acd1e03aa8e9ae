import copy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from stable_baselines3.common.env_util import make_vec_env

from analytic import InputError, Network, hexagonal_scenario, load_scenario
from analytic.quota.carriers import own_quotas
from ranslice_gym import QuotaTask, RanSliceQuotaEnv, RanSliceQuotaVectorEnv
from ranslice_gym.sb3 import RanSliceQuotaVecEnv
from tests.builders import one_carrier, with_quotas, with_slas

ID = "RanSliceQuota-v0"
MODES = [
    {"action_mode": mode, "observations": seen}
    for mode in ("ratios", "discrete", "levels", "offsets")
    for seen in ("reports", "counts")
] + [
    {"report_delay": 2, "action_delay": 1, "report_memory": 4, "reward": "spectrum"},
    {"observed_reports": ["served_mbit", "neighbour_power"], "fidelity": "flow", "reward": "sla"},
    {"observations": "counts", "observe_loads": True, "vary_loads": True, "ratio_step": 25},
]


def action(*percent):
    return np.float32(percent) / 50 - 1


def replaying(document, *rows, **options):
    Path("a.csv").write_text("\n".join(["time_s,slice,size_mbit,x_m,y_m", *rows]))
    env = RanSliceQuotaEnv(document, arrivals="a.csv", period_s=1, **options)
    env.reset(seed=0)
    return env


@pytest.mark.parametrize("options", MODES)
def test_both_checkers_pass_with_no_warning_in_every_mode(options):
    check_env(gym.make(ID, **options).unwrapped, skip_render_check=options != MODES[-1])
    sb3_check_env(gym.make(ID, **options))


@pytest.mark.parametrize("options", MODES[2:])
def test_the_vector_forms_follow_single_environments_across_episodes(options):
    options = options | {"horizon_s": 1.25, "scenario": with_quotas(0)}
    native, looped = (
        gym.make_vec(ID, 3, threads=2, **options),
        gym.make_vec(ID, 3, "sync", **options),
    )
    assert isinstance(native, RanSliceQuotaVectorEnv)
    native.action_space.seed(0)
    steps = [native.action_space.sample() for _ in range(30)]
    ours, theirs = ([envs.reset(seed=7), *map(envs.step, steps)] for envs in (native, looped))
    assert data_equivalence(ours, theirs, exact=True)
    adapter, own_loop = (
        RanSliceQuotaVecEnv(3, **options),
        make_vec_env(ID, 3, 5, env_kwargs=options),
    )
    adapter.seed(5)
    assert (adapter.reset() == own_loop.reset()).all()
    for step in steps:
        found, expected = adapter.step(step), own_loop.step(step)
        for info in expected[3]:
            info.pop("episode", None)
        assert data_equivalence(found, expected, exact=True)


def test_the_reports_of_a_period_worked_by_hand():
    """At 36 Mbit/s, s0 is alone from 0.25 s, shares from 0.5 s, and its flow ends at 0.75 s."""
    document = one_carrier({}, {}, max_delay_s=0.45)
    env = replaying(document, "0.25,s0,13.5,,", "0.5,s1,36,,")
    *_, info = env.step(action(0, 100, 0, 100))
    expected = {
        "prb_utilisation": [0.375, 0.375],
        "served_mbit": [13.5, 13.5],
        "user_throughput_mbps": [27, 27],
        "active_users": [0.5, 0.5],
        "buffered_mbit": [0, 22.5],
        "oldest_delay_s": [0, 0.5],
        "delay_s": [0.5, 0],
        "late": [1, 1],
        "flows": [0, 1],
    }
    assert {key: info[key].round(6).tolist() for key in expected} == expected
    assert env.snapshot().reports["buffered_mbit"].tolist() == [[0, 22.5]]


def test_neighbour_power_is_the_received_ratio_summed_over_the_active_users():
    Path("g.csv").write_text(
        "x_m,y_m,a,b,c\n10,0,-90,-100,-120\n20,0,-90,-110,-96\n500,0,-130,-90,-130\n"
        "0,500,-130,-130,-90\n"
    )
    document = one_carrier({}) | {"area": {"gains": "g.csv"}}
    document["cells"] = [
        {"name": name, "x_m": x_m, "y_m": y_m, "power_dbm": power_dbm}
        for name, x_m, y_m, power_dbm in (("a", 0, 0, 40), ("b", 500, 0, 43), ("c", 0, 500, 40))
    ]
    rows = "0.1,a-s0,500,10,0", "0.2,a-s0,500,10,0", "0.3,a-s0,500,20,0"
    ratios = 10 ** (np.array([[-7, -30], [-17, -6]]) / 10)
    for fidelity, expected in (("flow", [2, 1] @ ratios), ("averaged", 3 * ratios.mean(axis=0))):
        env = replaying(document, *rows, fidelity=fidelity)
        found = env.step(action(*[0, 100] * 3))[4]["neighbour_power"]
        columns = QuotaTask().neighbours(env.network)[0] - 1
        assert found[0] == pytest.approx(expected[columns], rel=1e-5)
        assert not found[1:].any()


def test_a_report_lists_the_eight_strongest_neighbours():
    network = Network(hexagonal_scenario(19))
    places = np.array([complex(cell.x_m, cell.y_m) for cell in network.scenario.cells])
    listed = QuotaTask().neighbours(network)[0]
    assert listed.shape == (8,)
    assert set(listed[:6]) == set(np.argsort(abs(places - places[0]))[1:7])


def test_reports_and_actions_come_late_by_whole_periods():
    document = with_quotas(1)
    prompt, late = (RanSliceQuotaEnv(document, report_delay=n) for n in (0, 2))
    slow = RanSliceQuotaEnv(document, action_delay=2)
    prompt.action_space.seed(0)
    steps = [prompt.action_space.sample() for _ in range(8)]
    found = [[env.reset(seed=0), *map(env.step, steps)][1:] for env in (prompt, late, slow)]
    seen, seen_late = ([step[0].tolist() for step in own] for own in found[:2])
    assert seen_late == [[0] * len(seen[0])] * 2 + seen[:-2]
    held, held_late = ([step[4]["max_ratio"].tolist() for step in own] for own in found[::2])
    assert held_late == [[own["max_ratio"] for own in document["slices"]]] * 2 + held[:-2]


def test_an_observation_has_only_the_chosen_reports_and_info_has_all():
    whole, part = (
        RanSliceQuotaEnv(observed_reports=names, period_s=2)
        for names in (None, ["active_users", "served_mbit"])
    )
    for env in whole, part:
        env.reset(seed=2)
    all_seen, (seen, *_, info) = whole.step(np.ones(8))[0], part.step(np.ones(8))
    assert seen.any()
    assert seen.reshape(4, 2).tolist() == all_seen.reshape(4, 7)[:, [1, 3]].tolist()
    assert {"buffered_mbit", "neighbour_power"} < info.keys()
    assert list(part.snapshot().reports) == ["served_mbit", "active_users"]


@pytest.mark.parametrize(
    ("choice", "least", "most"),
    [
        (0, [20, 0, 0, 0], [100, 100, 100, 70]),
        (2, [0, 100, 0, 0], [100, 100, 100, 70]),
        (4, [20, 0, 0, 100], [100, 100, 100, 100]),
        (5, [0, 0, 0, 0], [0, 100, 100, 70]),
        (10, [20, 0, 0, 0], [100, 100, 0, 0]),
    ],
)
def test_a_discrete_action_makes_one_change_to_the_scenarios_ratios(choice, least, most):
    document = with_slas("two-cells")
    document["slices"][0]["min_ratio"], document["slices"][3]["max_ratio"] = 20, 70
    env = RanSliceQuotaEnv(document, action_mode="discrete")
    env.reset(seed=0)
    info = env.step(choice)[4]
    assert env.action_space.n == 11
    assert (info["min_ratio"].tolist(), info["max_ratio"].tolist()) == (least, most)


def test_the_rewards_are_the_spectrum_granted_the_violations_or_a_functions_value():
    document, seen = with_slas("two-cells", 0.05, 0.5), []

    def own(period):
        seen.append(period)
        return period.channels.sum()

    envs = [RanSliceQuotaEnv(document, reward=r, period_s=5) for r in ("spectrum", "sla", own)]
    for env in envs:
        env.reset(seed=0)
    spectrum, sla, mine = (env.step(action(0, 100, 0, 50, 0, 20, 30, 10)) for env in envs)
    assert spectrum[1] == pytest.approx(-(1.5 + 0.5) / 2)
    violated = (sla[4]["late"] + sla[4]["blocked"]).reshape(2, 2).sum(axis=0)
    assert sla[1] == pytest.approx(-(violated / [6, 1.6] / 5).mean())
    assert spectrum[4]["cost"] == pytest.approx(-sla[1])
    assert sla[1] < 0
    assert mine[1] == pytest.approx(6)
    assert seen[0].buffered_mbit.tolist() == mine[4]["buffered_mbit"].tolist()


@pytest.mark.parametrize("fidelity", ["averaged", "flow"])
def test_fixed_ratios_give_the_same_flows_at_any_period(fidelity):
    """Within a period rates are updated step by step, and at its start they are found afresh."""

    def totals(period_s):
        env = RanSliceQuotaEnv(with_quotas(2, hot_spots=True), period_s=period_s, fidelity=fidelity)
        env.reset(seed=3)
        infos = [env.step(action(*[20, 80] * 4))[4] for _ in range(round(20 / period_s))]
        return sum(info["served_mbit"] for info in infos), infos[-1]["buffered_mbit"]

    assert np.ravel(totals(20)) == pytest.approx(np.ravel(totals(0.05)), rel=1e-5)


def test_pettingzoo_has_an_agent_per_cell_that_together_are_the_single_one():
    from pettingzoo.test import parallel_api_test

    from ranslice_gym.multi_agent import RanSliceQuotaParallelEnv

    parallel_api_test(RanSliceQuotaParallelEnv(horizon_s=2), num_cycles=50)
    single, parallel = RanSliceQuotaEnv(period_s=2), RanSliceQuotaParallelEnv(period_s=2)
    single.reset(seed=1), parallel.reset(seed=1)
    whole = action(0, 100, 60, 70, 10, 20, 0, 100)
    seen, reward, *_, info = single.step(whole)
    views, rewards, *_, infos = parallel.step({"west": whole[:4], "east": whole[4:]})
    assert np.hstack([views["west"], views["east"]]).tolist() == seen.tolist()
    assert sum(rewards.values()) == pytest.approx(reward)
    assert infos["east"]["neighbour_power"].tolist() == info["neighbour_power"][2:].tolist()
    with pytest.raises(InputError, match='action_mode must be "ratios"'):
        RanSliceQuotaParallelEnv(action_mode="discrete")


def test_text_and_frames_show_each_slices_share():
    texts, frames = [], []
    for mode, found in ("ansi", texts), ("rgb_array", frames):
        for most in 100, 40:
            env = replaying(one_carrier({}, {}), "0.1,s0,99,,", render_mode=mode)
            env.step(action(10, most, 0, 50))
            found.append(env.render())
    assert "c s0  ########               40% (min 10, max 40), 1/8 flows" in texts[1]
    assert "c s1  ..........              0% (min 0, max 50), 0/8 flows" in texts[1]
    whole, capped = ((own == (0, 114, 178)).all(axis=2).sum() for own in frames)
    assert 0.4 < capped / whole < 0.55


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratio_step": 0}, "ratio_step must be a percentage"),
        ({"ratio_step": "5"}, "ratio_step must be a percentage"),
        ({"action_delay": -1}, "action_delay"),
        ({"observed_reports": []}, "must list some of"),
        ({"observed_reports": ["buffered"]}, 'Did you mean "buffered_mbit"'),
        ({"observed_reports": "served_mbit", "observations": "counts"}, "observed_reports need"),
        ({"observe_loads": True}, 'needs "counts"'),
        ({"reslice": True}, "reslice"),
    ],
)
def test_a_wrong_option_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        RanSliceQuotaEnv(**options)


@pytest.mark.parametrize(
    ("mode", "wrong", "message"),
    [
        ("ratios", np.zeros(4), "a minimum and a maximum"),
        ("ratios", np.full(8, np.nan), "NaN"),
        ("discrete", 11, "not 11"),
    ],
)
def test_a_malformed_action_raises_and_changes_nothing(mode, wrong, message):
    env = RanSliceQuotaEnv(action_mode=mode)
    env.reset(seed=1)
    twin, valid = copy.deepcopy(env), env.action_space.sample()
    with pytest.raises(InputError, match=message):
        env.step(wrong)
    assert data_equivalence(env.step(valid), twin.step(valid), exact=True)


def test_a_copy_of_a_state_knows_that_srsran_has_ended_a_dedicated_ratio():
    scenario = load_scenario("one-gnb", gnb="srsran")
    source, copies = (gym.make_vec("RanSliceQuota-v0", n, scenario=scenario) for n in (1, 2))
    source.reset(seed=0)
    source.step(np.zeros((1, 6)))
    stated = own_quotas(source.network).actions()
    for _ in range(100):
        copies._engine.take_states(source._engine)
        served = copies.step(stated.repeat(2, 0))[4]["served_mbit"]
        assert (served == source.step(stated)[4]["served_mbit"]).all()
