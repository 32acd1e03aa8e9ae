"""Arrivals and sizes from memory, and episodes on another network of the same shape."""

import copy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from scipy import stats

import policies
from analytic import InputError, load_scenario
from ranslice_gym.traffic.sizes import BINS_PER_ROOT, check_tail, size_table
from tests.builders import with_slas

IDS = ("RanSlice-v1", "RanSliceControl-v1", "RanSliceQuota-v1")
SCENARIO = load_scenario(with_slas("two-cells", 0.3, 30))
COLUMNS = {
    "time_s": [0.5, 0.1, 0.2, 2.0],
    "slice": ["west-web", "east-video", "west-web", "east-web"],
    "size_mbit": [30, 200, 10.5, 4],
}


def trajectory(env, steps=40, **reset):
    space = copy.deepcopy(env.action_space)
    space.seed(0)
    return [env.reset(seed=3, **reset), *(env.step(space.sample()) for _ in range(steps))]


def forms_of_columns():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(COLUMNS | {"note": list("abcd")}, index=[7, 3, 5, 1])
    by_index = COLUMNS | {"slice": np.array([0, 3, 0, 2])}
    by_float = COLUMNS | {"slice": [0.0, 3.0, 0.0, 2.0]}
    return (
        COLUMNS,
        by_index,
        frame,
        by_float,
        frame.astype({"slice": "category"}),
        frame.to_records(),
    )


@pytest.mark.parametrize("env_id", IDS)
def test_arrivals_in_memory_replay_as_their_file_does(env_id):
    rows = [COLUMNS, *zip(*COLUMNS.values(), strict=True)]
    Path("a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    expected = trajectory(gym.make(env_id, scenario=SCENARIO, arrivals="a.csv"), 8)
    for columns in forms_of_columns():
        made = gym.make(env_id, scenario=SCENARIO, arrivals=columns)
        assert data_equivalence(trajectory(made, 8), expected, exact=True)
        later = trajectory(gym.make(env_id, scenario=SCENARIO), 8, options={"arrivals": columns})
        assert data_equivalence(later, expected, exact=True)
    scores = (
        policies.evaluate(SCENARIO, "lt", arrivals=a, plot=f"{n}.png")
        for n, a in enumerate(("a.csv", forms_of_columns()[2]))
    )
    assert next(scores) == next(scores)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"time_s": [0, 1, np.nan, 2]}, "row 2: time_s must be finite"),
        ({"time_s": np.arange(4).astype("datetime64[s]")}, "time_s must be numbers"),
        ({"size_mbit": [1, 0, 1, 1]}, "row 1: size_mbit"),
        ({"size_mbit": 1}, "one value per flow"),
        ({"slice": ["west-wbe"] * 4}, "west-web"),
        ({"slice": [0, 1, 2, -1]}, "row 3: slice"),
        ({"slice": [0, 1.5, 2, 3]}, "row 1: slice"),
        ({"time_s": [1.7e9, 1, 2, 3]}, "row 1: time_s must be in seconds"),
        ({"time_s": np.arange(4) + 1.7e12}, "row 0: time_s must be in seconds"),
        ({"x_m": [0, 0, 0, 0]}, "y_m must each have"),
        ({"x_m": [0, 0, 0, 0], "y_m": [0, np.nan, 0, 0]}, "row 1: x_m must be given with y_m"),
    ],
)
def test_wrong_columns_are_refused_with_the_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        gym.make("RanSlice-v0", scenario=SCENARIO, arrivals=COLUMNS | changes)


def test_unix_times_in_memory_count_from_the_earliest():
    plain, unix = (COLUMNS | {"time_s": np.array([0.5, 0, 0.25, 2]) + at} for at in (0, 1.7e9))
    made = (gym.make("RanSliceQuota-v1", arrivals=columns) for columns in (plain, unix))
    assert data_equivalence(*map(trajectory, made), exact=True)


@pytest.mark.parametrize("sizes", [stats.zipf(2.5), stats.logser(0.9), stats.geom(1e-8)])
def test_discrete_sizes_with_a_long_tail_have_their_own_quantiles(sizes):
    bins = np.array([500, 1_400, 2_500, 3_500])
    shares = 1 - np.exp(-(((bins + 0.5) / BINS_PER_ROOT) ** 2))
    assert size_table(sizes)[bins] == pytest.approx(sizes.ppf(shares) / sizes.mean(), rel=0.01)


def test_a_score_refuses_a_tail_that_its_flows_would_seldom_show():
    sizes = stats.lognorm(3)
    gym.make("RanSliceQuota-v1", flow_sizes=sizes).reset()
    with pytest.raises(InputError, match="300,000 flows cannot show"):
        policies.evaluate("congested", "lt", flow_sizes=sizes)
    # The largest 30 of these flows hold norm.cdf(3 - norm.isf(30 / flows)) of the bits: 4.7%, 3.5%.
    with pytest.raises(InputError, match="Give more"):
        check_tail(sizes, 0, 20_000_000)
    check_tail(sizes, 0, 40_000_000)


@pytest.mark.skipif(not hasattr(stats, "exp"), reason="needs scipy 1.15")
def test_scipys_newer_distributions_give_the_same_sizes():
    assert size_table(stats.exp(stats.Normal())) == pytest.approx(size_table(stats.lognorm(1)))


def sizes_of(flow_sizes):
    policies.record_episode(
        "two-cells", "lt", "out", horizon_s=600, flow_sizes=flow_sizes, force=True
    )
    flows = np.genfromtxt("out/flows.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    is_web = np.char.endswith(flows["slice"], "web")
    return flows["size_mbit"][is_web], flows["size_mbit"][~is_web]


def test_sizes_follow_a_scipy_distribution_at_the_providers_mean():
    web, video = sizes_of(stats.gamma(3, scale=7))
    assert stats.kstest(web, stats.gamma(3, scale=20 / 3).cdf).pvalue > 0.01
    assert stats.kstest(video, stats.gamma(3, scale=80 / 3).cdf).pvalue > 0.01
    web, video = sizes_of({"video": stats.randint(1, 4), "web": stats.uniform(1, 2)})
    assert np.unique(video) == pytest.approx([40, 80, 120], rel=1e-3)
    assert stats.kstest(web, stats.uniform(10, 20).cdf).pvalue > 0.01


def test_scipys_exponential_sizes_score_as_the_exact_model_does():
    (exact,), (drawn,) = (
        policies.evaluate("congested", "lt", **how) for how in ({}, {"flow_sizes": stats.expon()})
    )
    assert drawn.method == "simulation"
    assert abs(drawn.isolation_cost - exact.isolation_cost) < 1.5 * drawn.half_width.isolation_cost


def test_a_load_profile_given_later_leaves_the_sizes_as_they_are():
    options = {"scenario": SCENARIO, "flow_sizes": stats.gamma(3)}
    profile = {"load_profile": [(0, 2), (1, 0.5)]}
    later = trajectory(gym.make("RanSliceQuota-v1", **options), options=profile)
    assert data_equivalence(later, trajectory(gym.make("RanSliceQuota-v1", **options | profile)))


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        (stats.norm(5, 1), "above 0"),
        (stats.poisson(3), "above 0"),
        (stats.pareto(0.9), "heavy"),
        (stats.zipf(1.5), "heavy"),
        (stats.zipf(2.1), "heavy"),
        (stats.gamma, "with its parameters"),
        ({"vidoe": "fixed"}, "video"),
    ],
)
def test_sizes_that_no_flow_can_have_are_refused(sizes, cause):
    with pytest.raises(InputError, match=cause):
        gym.make("RanSliceQuota-v1", flow_sizes=sizes)


@pytest.mark.parametrize("given", [{"arrivals": COLUMNS}, {"flow_sizes": stats.gamma(2)}])
def test_a_run_refuses_what_it_could_not_store(given):
    with pytest.raises(InputError, match="must store its settings"):
        policies.train("two-cells", **given)


def test_a_named_tail_is_refused_like_scipys():
    with pytest.raises(InputError, match="so heavy a tail"):
        policies.evaluate("two-cells", "lt", flow_sizes="lognormal", flow_size_cv=10)
    check_tail("lognormal", 10, 10**7)
    check_tail("lognormal", 5, 300_000)


def test_an_environment_with_records_as_arrivals_is_made_again_from_its_spec():
    env = gym.make(IDS[2], arrivals=np.rec.fromarrays(list(COLUMNS.values()), names=list(COLUMNS)))
    assert data_equivalence(trajectory(gym.make(env.spec), 10), trajectory(env, 10), exact=True)


def elsewhere():
    document = SCENARIO.to_mapping() | {"name": "other"}
    document["cells"][1] |= {"x_m": 500, "power_dbm": 30}
    document["providers"][0] |= {"arrival_rate": 3, "flow_size_mbit": 50, "flow_sizes": "fixed"}
    document["providers"][1] |= {"daily_load": [1, 2]}
    return document


CHANGES = [
    {"noise_rise_db": 25},
    {"max_delay_s": {"web": 0.05}, "min_throughput_mbps": {"video": 200}, "loads": {"web": 9}},
    {"scenario": elsewhere(), "noise_rise_db": 3},
]


@pytest.mark.parametrize("env_id", ["RanSlice-v1", "RanSliceBandit-v0"])
def test_an_episodes_sla_has_its_cost_where_the_scenario_has_none(env_id):
    def costs(envs, **reset):
        envs.reset(seed=0, **reset)
        return [envs.step(np.zeros((2, 15), np.float32))[4].get("cost") for _ in range(60)]

    sla = {"max_delay_s": {"sp1": 0.01}}
    expected = costs(gym.make_vec(env_id, 2, scenario=load_scenario("congested", **sla)))
    envs = gym.make_vec(env_id, 2)
    assert costs(envs) == [None] * 60
    assert np.array_equal(costs(envs, options=sla), expected)
    assert np.any(expected)
    assert not np.any(costs(envs))


def test_a_lasting_change_reaches_a_bandits_next_episode():
    env = gym.make("RanSliceBandit-v0")
    env.reset(seed=0)
    env.step(env.action_space.sample())
    env.set_wrapper_attr("noise_rise_db", 25)
    env.reset()
    assert env.unwrapped.snapshot().network.scenario.radio.noise_rise_db == 25


def made_with(changes):
    overrides = {name: value for name, value in changes.items() if name != "scenario"}
    return load_scenario(changes.get("scenario", SCENARIO), **overrides)


@pytest.mark.parametrize("changes", CHANGES, ids=lambda changes: next(iter(changes)))
@pytest.mark.parametrize("env_id", ["RanSlice-v0", "RanSliceControl-v0", "RanSliceQuota-v1"])
@pytest.mark.parametrize("fidelity", ["averaged", "flow"])
def test_an_episode_with_changes_is_that_of_a_new_environment(env_id, changes, fidelity):
    options = {"fidelity": fidelity} | ({} if env_id == "RanSlice-v0" else {"reward": "quiet"})
    env, stated = (gym.make(env_id, scenario=SCENARIO, **options) for _ in range(2))
    expected = trajectory(gym.make(env_id, scenario=made_with(changes), **options))
    assert data_equivalence(trajectory(env, options=changes), expected, exact=True)
    assert not data_equivalence(trajectory(stated), expected)
    assert data_equivalence(trajectory(env), trajectory(stated), exact=True)


@pytest.mark.parametrize("env_id", ["RanSliceControl-v0", "RanSliceQuota-v0"])
def test_an_episode_can_have_a_longer_or_a_shorter_report_delay(env_id):
    def made(delay):
        return gym.make(env_id, observations="reports", report_delay=delay, report_memory=4)

    env = made(1)
    for delay in (3, 0, 2):
        changed = trajectory(env, options={"report_delay": delay})
        assert data_equivalence(changed, trajectory(made(delay)), exact=True)
        assert data_equivalence(trajectory(env), trajectory(made(1)), exact=True)


@pytest.mark.parametrize("env_id", IDS)
def test_each_sub_environment_keeps_a_network_of_its_own(env_id):
    options = {"scenario": SCENARIO, "horizon_s": 2}
    native, looped = (gym.make_vec(env_id, 3, mode, **options) for mode in (None, "sync"))
    for envs in native, looped:
        envs.set_attr("noise_rise_db", [None, 30, 10])
        envs.set_attr("scenario", [elsewhere(), None, None])
    ours, theirs = (
        trajectory(e, 80, options={"max_delay_s": {"web": 0.01}}) for e in (native, looped)
    )
    assert data_equivalence([step[:4] for step in ours], [step[:4] for step in theirs], exact=True)
    assert sum(step[3].sum() for step in ours[1:]) > 2


def reshaped(**slice_keys):
    document = SCENARIO.to_mapping()
    document["slices"][0] |= slice_keys
    return {"scenario": document}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"scenario": "hex-7"}, "same shape"),
        (reshaped(max_flows=5), "max_flows"),
        (reshaped(max_ratio=50), "max_ratio"),
        ({"scenario": SCENARIO.to_mapping() | {"fidelity": "flow"}}, "fidelity"),
        ({"max_delay_s": 0.1}, "for each provider"),
        ({"max_delay_s": {"wbe": 0.1}}, "web"),
        ({"noise_rise_db": float("nan")}, "noise_rise_db"),
        ({"report_delay": 1}, 'observations="reports"'),
    ],
)
def test_a_refused_change_leaves_the_episode_running(changes, cause):
    env, twin = (gym.make("RanSliceQuota-v1", scenario=SCENARIO) for _ in range(2))
    env.reset(seed=0), twin.reset(seed=0)
    with pytest.raises(InputError, match=cause):
        env.reset(options=changes)
    assert data_equivalence(env.step([0] * 4), twin.step([0] * 4), exact=True)
