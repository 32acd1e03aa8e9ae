import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence

from analytic import InputError, ResultWarning, ScenarioError, load_scenario, save_scenario
from ranslice_gym import RanSliceQuotaEnv
from tests.builders import changed, one_carrier

ID, CHOOSING = "RanSliceQuota-v0", {"scheduler_choices": ["fifo", "soonest-end"]}
# Near the base station a user has 2 bit/s/Hz, so 36 Mbit/s, and at the edge a quarter of that.
TWO_RATES = {"prbs": 100, "link_curve": [[52, 0.5], [53, 2]]}
NEAR, FAR = "5,0", "170,0"


def soonest_end(flows):
    return (flows.remaining_mbit / flows.rate_mbps).argmin()


def ends_s(document, rows, action=(-1, 1), **options):
    """When the replayed flows of the first slice end, to 10 ms."""
    Path("a.csv").write_text("\n".join(["time_s,slice,size_mbit,x_m,y_m", *rows]))
    env = RanSliceQuotaEnv(document, arrivals="a.csv", period_s=0.01, fidelity="flow", **options)
    env.reset(seed=0)
    infos = [env.step(action)[4] for _ in range(400)]
    return [(step + 1) / 100 for step, info in enumerate(infos) if info["delay_s"][0]]


@pytest.mark.parametrize(
    ("scheduler", "expected_s"),
    [
        # Alone, the far flow takes 2 s, and the near one 1 s.
        ("round-robin", [2, 3]),
        ("fifo", [2, 3]),
        ("best-rate", [1, 3]),
        ("soonest-end", [1, 3]),
        # The far flow has twice the time of the near one, or a quarter, or a sixteenth.
        ("srsran", [3]),
        (1, [1.25, 3]),
        (2, [17 / 16, 3]),
        (lambda flows: -1, [1, 3]),
        (lambda flows: [1, 3], [4 / 3, 3]),
    ],
)
def test_a_far_and_a_near_flow_end_when_their_scheduler_says(scheduler, expected_s):
    rows = f"0,s0,17.99,{FAR}", f"0.0001,s0,35.98,{NEAR}"
    ends = ends_s(one_carrier({}, radio=TWO_RATES), rows, flow_scheduler=scheduler)
    assert ends == pytest.approx(expected_s, abs=0.011)


@pytest.mark.parametrize(
    ("scheduler", "sla", "expected_s"),
    [
        ("round-robin", {}, [1.5, 2.5]),
        ("fifo", {}, [2, 2.5]),
        ("soonest-end", {}, [1, 2.5]),
        ("earliest-deadline", {}, [2, 2.5]),
        # The flows are due at 2 s and 1 s, and then at 0.2 s and 0.55 s.
        ("earliest-deadline", {"min_throughput_mbps": 36}, [1, 2.5]),
        ("earliest-deadline", {"min_throughput_mbps": 360}, [2, 2.5]),
    ],
)
def test_a_short_flow_overtakes_a_long_one_if_its_slices_key_says_so(scheduler, sla, expected_s):
    document = one_carrier({"scheduler": scheduler}, **sla)
    ends = ends_s(document, (f"0,s0,71.99,{NEAR}", f"0.5,s0,17.99,{NEAR}"))
    assert ends == pytest.approx(expected_s, abs=0.011)


@pytest.mark.parametrize(("entry", "first_end_s"), [(-1, 2), (-0.34, 2), (0, 1), (0.34, 1.5)])
def test_an_action_picks_a_listed_scheduler_or_last_the_slices_own(entry, first_end_s):
    rows = f"0,s0,71.99,{NEAR}", f"0.5,s0,17.99,{NEAR}"
    ends = ends_s(one_carrier({}), rows, (-1, 1, entry), **CHOOSING)
    assert ends[0] == pytest.approx(first_end_s, abs=0.011)


def test_a_function_sees_each_flows_rate_size_age_and_deadline():
    seen = []
    document = one_carrier({}, radio=TWO_RATES, max_delay_s=1, min_throughput_mbps=9)
    rows = f"0,s0,18,{FAR}", f"0.5,s0,36,{NEAR}"
    ends_s(document, rows, flow_scheduler=lambda flows: seen.append(flows) or 0)
    name, *figures = vars(seen[0]).values()
    assert name == "s0"
    np.testing.assert_allclose(figures, [[9, 36], [18, 36], [13.5, 36], [0.5, 0], [2.5, 5]], 1e-5)


def steps(envs, choices=(), count=60):
    envs.reset(seed=3)
    ratios = np.random.default_rng(0).uniform(-1, 1, (count, envs.num_envs, 8))
    actions = np.concatenate([ratios, np.tile(choices, (count, envs.num_envs, 1))], axis=2)
    return [envs.step(action)[:2] for action in actions]


def test_a_function_gives_the_built_in_schedulers_steps_on_threads_and_after_pickling():
    built_in, own = (
        gym.make_vec(ID, 4, threads=2, fidelity="flow", period_s=1, flow_scheduler=scheduler)
        for scheduler in ("soonest-end", soonest_end)
    )
    assert data_equivalence(steps(pickle.loads(pickle.dumps(own))), steps(built_in), exact=True)


def test_the_last_choices_give_the_steps_of_the_plain_environment():
    plain = gym.make_vec(ID, 3, period_s=1, action_delay=1)
    choosing = gym.make_vec(ID, 3, period_s=1, action_delay=1, admission_control=True, **CHOOSING)
    assert data_equivalence(steps(choosing, [1] * 8), steps(plain), exact=True)
    check_env(gym.make(ID, admission_control=True, **CHOOSING).unwrapped, skip_render_check=True)


def test_choices_take_effect_after_the_action_delay():
    env = gym.make(ID, scenario=one_carrier({}), action_delay=1, admission_control=True, **CHOOSING)
    env.reset(seed=0)
    infos = [env.step(action)[4] for action in ([-1, 1, 0, -1], [-1, 1, -1, 0.01], [-1, 1, 1, 1])]
    assert [info["scheduler_choice"][0] for info in infos] == [2, 1, 0]
    assert [info["admission_limit"][0] for info in infos] == [8, 1, 5]


def test_the_cost_reward_charges_for_what_an_admission_limit_blocks():
    """Loss system at a load of 1/2: a third is blocked. The yardstick holds 8 flows."""
    document, options = one_carrier({}, arrival_rate=2), {"period_s": 5_000, "horizon_s": 1e6}
    env = gym.make(ID, scenario=document, admission_control=True, **options)
    env.reset(seed=0)
    ideal = 0.5 ** np.arange(9) / (0.5 ** np.arange(9)).sum()
    cost = (1 / 3) / (ideal @ np.arange(9)) + (1 / 3 - ideal[-1]) / (1 - ideal[-1])
    rewards = [env.step([-1, 1, -1])[1] for _ in range(10)]
    assert np.mean(rewards) == pytest.approx(1 - cost, abs=0.005)


@pytest.mark.parametrize(
    "result", [[1, -1], [np.nan, 1], [np.inf, 1], [0, 0], [1], 2, -3, 0.5, None, "fifo", True]
)
def test_a_wrong_result_is_refused_and_leaves_the_episode_whole(result):
    Path("a.csv").write_text("time_s,slice,size_mbit\n0,s0,27\n0,s0,27")
    env = RanSliceQuotaEnv(
        one_carrier({}), arrivals="a.csv", period_s=1, flow_scheduler=lambda flows: result
    )
    env.reset(seed=0)
    with pytest.raises(InputError, match=r'flow_scheduler returned .* 2 flows of slice "s0"'):
        env.step([-1, 1])
    assert env.step([-1, -1])[4]["buffered_mbit"] == pytest.approx([54 - 36])


def test_a_functions_own_error_comes_out_of_the_step():
    env = gym.make(ID, period_s=100, flow_scheduler=lambda flows: flows.colour)
    env.reset(seed=0)
    with pytest.raises(AttributeError, match="colour"):
        env.step([-1, 1] * 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow_scheduler": "fiffo"}, 'Did you mean "fifo"'),
        ({"flow_scheduler": 9}, "from -8 to 8"),
        ({"flow_scheduler": float("nan")}, "from -8 to 8"),
        ({"scheduler_choices": "fifo"}, "must be a list"),
        ({"scheduler_choices": [soonest_end]}, "unknown scheduler"),
        ({"admission_control": True, "action_mode": "discrete"}, "cannot go with"),
    ],
)
def test_a_wrong_option_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        gym.make(ID, **options)


def test_the_key_needs_format_4_reaches_every_cell_and_survives_a_file():
    document = one_carrier({"scheduler": " FIFO"}, {"scheduler": 0.25}, {"scheduler": -0.5}, {})
    document["cells"].append({"name": "d", "x_m": 400, "y_m": 0, "power_dbm": 40})
    save_scenario(document, "s.toml")
    scenario = load_scenario("s.toml")
    assert [slice_.scheduler for slice_ in scenario.slices] == ["fifo", 0.25, "srsran", None] * 2
    assert (scenario.format_version, load_scenario(one_carrier({})).format_version) == (4, 3)
    with pytest.raises(ScenarioError, match='slice "s0", scheduler: unknown scheduler "True"'):
        load_scenario(one_carrier({"scheduler": True}))


@pytest.mark.parametrize("env_id", ["RanSlice-v0", "RanSliceControl-v0", ID])
def test_a_scheduler_that_can_have_no_effect_is_warned_of(env_id):
    with pytest.warns(ResultWarning, match="scheduler.* has no effect"):
        gym.make(env_id, scenario=changed("two-cells", scheduler="best-rate"))


@pytest.mark.parametrize(
    ("mode", "action", "held"),
    [
        ("levels", [0, 0, 0], [20, 60, 2, 8]),
        ("levels", [5, 1, 3], [50, 100, 0, 3]),
        ("levels", [2, 2, 7], [0, 50, 1, 7]),
        ("offsets", [0, 0, 0, 0], [20, 60, 2, 8]),
        ("offsets", [-0.5, 0.5, -1, -0.55], [10, 80, 0, 4]),
        ("offsets", [3, 1, 1, -3], [100, 100, 2, 1]),
    ],
)
def test_in_levels_and_offsets_zero_is_the_scenarios_own(mode, action, held):
    document = one_carrier({"min_ratio": 20, "max_ratio": 60})
    env = gym.make(ID, scenario=document, action_mode=mode, admission_control=True, **CHOOSING)
    env.reset(seed=0)
    info, keys = env.step(action)[4], ("min_ratio", "max_ratio", "scheduler_choice")
    assert [info[key][0] for key in (*keys, "admission_limit")] == held
