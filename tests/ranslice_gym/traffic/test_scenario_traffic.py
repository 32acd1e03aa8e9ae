"""What a scenario says of its own traffic, and the places of replayed arrivals."""

import copy
import csv
import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import policies
import ranslice_gym  # noqa: F401
from analytic import (
    InputError,
    MethodError,
    ResultWarning,
    ScenarioError,
    load_scenario,
    save_scenario,
)
from ranslice_cli.main import main
from tests.builders import scenario, shared_cells

TASKS = [("event", "lt"), ("control", "static")]


def one_channel(load, max_flows=60, link_curve=((0, 2),), **keys):
    """Under the flat curve it sends 40 Mbit/s, so a mean flow takes 2 s."""
    document = scenario(((0,),), load, max_flows, link_curve=link_curve)
    document["providers"][0] |= keys
    return document


def recorded(document, policy, out="out", **keywords):
    policies.record_episode(document, policy, out, **{"horizon_s": 400} | keywords)
    with Path(out, "flows.csv").open(encoding="utf-8-sig") as file:
        return [row for row in csv.DictReader(file) if float(row["time_s"]) > 0]


def column(rows, name):
    return np.array([row[name] or "nan" for row in rows], float)


@pytest.mark.parametrize(("task", "policy"), TASKS)
def test_devices_send_in_turn_at_even_intervals_from_their_own_places(task, policy):
    document = one_channel(0.1, link_curve=None, devices=3, flow_sizes="fixed")
    document["fidelity"] = "flow"
    rows, other = (recorded(document, policy, f"out{n}", task=task, seed=n) for n in (0, 1))
    assert np.diff(column(rows, "time_s")) == pytest.approx(10)
    assert column(rows, "time_s")[0] != column(other, "time_s")[0] < 10
    delays_s = column(rows, "delay_s")[3:-1]
    assert delays_s[3:] == pytest.approx(delays_s[:-3])
    assert len(set(delays_s.round(6))) == 3


def test_a_load_profile_stretches_the_devices_intervals():
    rows = recorded(one_channel(0.1, devices=1), "lt", load_profile=[[0, 1], [200, 4]])
    gaps_s = np.diff(column(rows, "time_s"))
    assert (*gaps_s[:15], *gaps_s[-15:]) == pytest.approx([10] * 15 + [2.5] * 15)


@pytest.mark.parametrize(("task", "policy"), TASKS)
def test_periodic_arrivals_match_the_dm1_formulas(task, policy):
    """They do not see time averages: with one place, blocking is e^(-gap / service)."""
    (score,) = policies.evaluate(one_channel(0.5, 1, devices=2), policy, task=task, flows=50_000)
    assert (score.method, score.gap) == ("simulation", None)
    assert score.network.blocking == pytest.approx(math.exp(-1), rel=0.03)
    assert score.network.delay_s == pytest.approx(2, rel=0.03)
    (score,) = policies.evaluate(one_channel(0.25, devices=2), policy, task=task, flows=50_000)
    root = 0.203188
    assert root == pytest.approx(math.exp(-2 * (1 - root)), abs=1e-6)
    assert score.network.delay_s == pytest.approx(2 / (1 - root), rel=0.03)


def test_a_reseeded_copy_keeps_its_devices_times():
    env = gym.make("RanSliceControl-v0", scenario=one_channel(0.3, devices=2))
    env.reset(seed=0)
    branch, action = copy.deepcopy(env), env.action_space.sample()
    branch.np_random = np.random.default_rng(1)
    own, other = ([each.step(action)[4] for _ in range(30)] for each in (env, branch))
    assert [i["arrived"][0] for i in own] == [i["arrived"][0] for i in other]
    assert [i["offered_mbit"][0] for i in own] != [i["offered_mbit"][0] for i in other]


def test_a_providers_own_sizes_come_before_the_option():
    document = shared_cells(0)
    document["providers"][0] |= {"flow_sizes": "lognormal", "flow_size_cv": 0.2}
    rows = recorded(document, "lt", flow_sizes="fixed")
    web, video = (
        column([row for row in rows if row["slice"].endswith(name)], "size_mbit")
        for name in ("web", "video")
    )
    assert (web.std() / web.mean(), video.std()) == pytest.approx((0.2, 0), abs=0.02)
    with pytest.raises(MethodError, match="exponential sizes"):
        policies.evaluate(document, "lt", method="exact")
    with pytest.warns(ResultWarning, match="flow_sizes has no effect"):
        gym.make("RanSlice-v0", scenario=one_channel(1, flow_sizes="fixed"), flow_sizes="pareto")
    with pytest.warns(ResultWarning, match="flow_size_cv has no effect"):
        gym.make("RanSlice-v0", scenario=one_channel(1, flow_sizes="fixed"), flow_size_cv=5)
    with pytest.raises(ScenarioError, match="flow_size_cv: it needs flow_sizes"):
        load_scenario(one_channel(1, flow_sizes="fixed", flow_size_cv=1))


def test_a_scenarios_fidelity_is_the_default_of_the_option(capsys):
    plain = scenario()
    own = plain | {"fidelity": "Flow"}
    for given, other in ({}, {"fidelity": "flow"}), ({"fidelity": "averaged"}, {}):
        found, expected = (
            policies.evaluate(document, "lt", flows=1000, **keywords)[0]
            for document, keywords in ((own, given), (plain, other))
        )
        assert (found.method, found.slices) == (expected.method, expected.slices)
    assert gym.make("RanSlice-v0", scenario=own).unwrapped.fidelity == "flow"
    save_scenario(own, "own.toml")
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["evaluate", "own.toml", "--policy=lt", "--flows=1000", "--json"])
    assert '"method": "simulation"' in capsys.readouterr().out


@pytest.mark.parametrize(("task", "policy"), TASKS)
def test_a_replayed_flow_stands_at_the_nearest_location_of_its_cell(task, policy):
    """The SNRs of the second cell's users are 10 and 30 dB, which give 1 and 3 bit/s/Hz."""
    gains = ["x_m,y_m,cell1,cell2", "0,50,-100,", "300,0,,-130", "400,90,,-110"]
    Path("gains.csv").write_text("\n".join(gains))
    radio = {"link_curve": [[0, 1e-6], [40, 4]], "power_bandwidth_mhz": 1, "noise_rise_db": 19}
    document = scenario(((0,), (0,)), **radio) | {"area": {"gains": "gains.csv"}}
    places = ["310,-5", "380,70", ",", "250,5"]
    rows = [f"{10 * n + 1},s2,60,{place}" for n, place in enumerate(places)]
    Path("a.csv").write_text("\n".join(["time_s,slice,size_mbit,X (m),Y (m)", *rows]))
    given = {"task": task, "fidelity": "flow"}
    found = recorded(document, policy, arrivals="a.csv", **given)
    assert column(found, "delay_s")[[0, 1, 3]] == pytest.approx([3, 1, 3], rel=1e-4)
    assert column(found, "x_m") == pytest.approx([310, 380, np.nan, 250], nan_ok=True)
    assert recorded(document, policy, "again", arrivals="out/flows.csv", **given) == found


@pytest.mark.parametrize(
    ("text", "cause"),
    [("x_m\n1,s1,5,3", 'no column "y_m"'), ("x_m,y_m\n1,s1,5,3,", "line 2, y_m.*give both")],
)
def test_half_a_place_is_refused(text, cause):
    Path("a.csv").write_text(f"time_s,slice,size_mbit,{text}")
    with pytest.raises(InputError, match=cause):
        gym.make("RanSlice-v0", scenario=scenario(), arrivals="a.csv")


def test_places_in_other_coordinates_are_refused_and_a_stray_one_draws_a_warning():
    text = "time_s,slice,size_mbit,x_m,y_m\n1,s1,5,430000,4582000\n2,s1,5,9,9"
    Path("a.csv").write_text(text)
    with pytest.raises(InputError, match="1 of its places lie far outside"):
        gym.make("RanSlice-v0", scenario=scenario(), arrivals="a.csv")
    Path("a.csv").write_text(text + "\n3,s1,5,9,9" * 20)
    with pytest.warns(ResultWarning, match="1 of its places lie far outside"):
        gym.make("RanSlice-v0", scenario=scenario(), arrivals="a.csv")


@pytest.mark.parametrize(("task", "policy"), TASKS)
def test_devices_that_are_never_blocked_are_not_charged_for_a_full_slice(task, policy):
    """It is full half the time. Poisson arrivals would hold 1/3 of a flow, and 2/3 get in."""
    document = one_channel(0.25, 1, devices=2, flow_sizes="fixed")
    (score,) = policies.evaluate(document, policy, task=task, flows=5000)
    assert (score.network.blocking, score.isolation_cost) == pytest.approx((0, 1), abs=0.01)


def test_a_provider_with_no_daily_load_keeps_its_own_beside_one_that_has():
    document = shared_cells(0)
    document["providers"][0]["daily_load"] = [0.2, 0.8]
    (daily,) = policies.evaluate(document, "random", flows=5000)
    web, video = (
        sum(
            own.throughput_mbps / (1 - own.blocking)
            for name, own in daily.slices.items()
            if name.endswith(service)
        )
        for service in ("web", "video")
    )
    offered = [own["arrival_rate"] * own["flow_size_mbit"] for own in document["providers"]]
    assert (web, video) == pytest.approx((offered[0] / 2, offered[1]))


def test_a_run_resumes_with_the_fidelity_that_it_left_to_its_scenario():
    given = {"steps": 1, "report": False, "out": "run", "hyperparameters": {"n_envs": 2}}
    policies.train(scenario() | {"fidelity": "flow"}, **given)
    policies.train(resume=True, fidelity="flow", **given)
    with pytest.raises(InputError, match="fidelity = flow, not averaged"):
        policies.train(resume=True, fidelity="averaged", **given)
