"""An exported agent decides in ONNX Runtime as it does here, and its quotas are always valid."""

import importlib.util
import json
from functools import cache
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch

import analytic
import policies
from analytic import InputError
from policies.training.learner import Learner
from policies.training.settings import config_for
from ranslice_cli.main import main
from tests.builders import ROOT, python

QUOTA, CONTROL = {"task": "quota"}, {"period_s": 0.5, "reslice": True}
COUNTERS = ("prb_utilisation", "served_mbit", "user_throughput_mbps", "active_users")


@pytest.fixture(autouse=True)
def _short_trials():
    with mock.patch("policies.export.trial._MOST_FLOWS", 10_000):
        yield


@pytest.fixture
def _without_onnx():
    """Tracing takes seconds, and other tests run the files of these kinds of agent."""
    with mock.patch("policies.export.onnx_file.onnx_bytes", return_value=b""):
        yield


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@cache
def three_cells():
    """Unequal cells of 5G slices, with a dedicated ratio."""
    document = analytic.load_scenario("one-gnb").to_mapping()
    cell, slices = document["cells"][0], document["slices"]
    document["cells"] = [cell | {"name": f"c{n}", "x_m": 1560.0 * n} for n in range(3)]
    kept = ("provider", "mvno", "max_flows", "dedicated_ratio", "priority")
    document["slices"] = [
        {key: own[key] for key in kept if key in own}
        | {"name": f"c{n}-{sd}", "cell": f"c{n}", "sst": 1, "sd": sd}
        for n in range(3)
        for sd, own in enumerate(slices[: 3 - (n == 2)])
    ]
    document["providers"][2]["cell_shares"] = {"c0": 0.5, "c1": 0.5}
    return analytic.load_scenario(document)


def restless(scenario, **keywords):
    """An untrained agent whose weights are so large that its decisions vary widely."""
    keywords = {"steps": 10**6, "hyperparameters": {"n_envs": 8}} | keywords
    agent = Learner(config_for(analytic.Network(scenario), keywords)).agent
    for layer in agent.module.modules():
        if isinstance(layer, torch.nn.Linear):
            torch.nn.init.normal_(layer.weight, std=2 / layer.in_features**0.5)
    return agent


def exported(agent, scenario=None):
    policies.export_agent(agent, "agent.onnx", scenario)
    assert str(ROOT).encode() not in Path("agent.onnx").read_bytes()
    return onnxruntime.InferenceSession("agent.onnx")


@cache
def quota_agent(**keywords):
    """A restless agent of `three_cells`, and its file. An export takes seconds."""
    agent = restless(three_cells(), **QUOTA, **keywords)
    return agent, exported(agent)


def zeros(session):
    return {port.name: np.zeros(port.shape, np.float32) for port in session.get_inputs()}


def environment(agent, scenario, **options):
    options = agent.trained_keywords() | {"horizon_s": 1e6} | options
    options |= {"paused_prbs": 2} if agent.options.task.name == "quota" else {}
    return gym.make(f"{agent.options.task.id_prefix}-v0", scenario=scenario, **options).unwrapped


def decisions(agent, scenario, session=None):
    """At each step, the file's outputs and the agent's scores. The agent steers."""
    session = session or exported(agent, scenario)
    inputs = zeros(session)
    env, found = environment(agent, scenario), []
    info = env.reset(seed=0)[1]
    names = [port.name for port in session.get_outputs()]
    for _ in range(300):
        snapshot = env.snapshot()
        known = info | {"flows": snapshot.flows[0], "arrival_rate": snapshot.network.arrival_rate}
        known["occupied"] = snapshot.occupied[0]
        inputs |= {name: np.float32(known[name]) for name in inputs.keys() - {"memory"}}
        outputs = dict(zip(names, session.run(None, inputs), strict=True))
        inputs |= {"memory": outputs["next_memory"]} if "memory" in inputs else {}
        observer, *_, mode = agent.fitted()
        masks = mode.masks(snapshot.flows, snapshot.occupied) if mode.has_masks else None
        action = agent._decide(observer.observe(snapshot), masks)[0]
        info = env.step(action)[4]
        found.append((outputs, action, info))
    return found


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        slow({"ratio_step": 30, "observed_reports": COUNTERS}),
        slow({"network": "cells"}),
        slow({"network": "mlp", "ratio_step": 30, "observed_reports": COUNTERS}),
        slow({"observations": "counts", "vary_loads": True, "algo": "sac"}),
        slow({"algo": "dqn"}),
    ],
    ids=str,
)
def test_the_file_gives_the_ratios_that_hold_in_the_environment(keywords):
    agent, session = quota_agent(**keywords)
    found = decisions(agent, three_cells(), session)
    for name in ("min_ratio", "max_ratio"):
        given = np.array([outputs[name] for outputs, *_ in found])
        held = np.array([info[name] for *_, info in found])
        assert (given == np.floor(held + 1e-9)).all(axis=1).mean() > 0.99
    assert len({str(outputs["min_ratio"]) + str(outputs["max_ratio"]) for outputs, *_ in found}) > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "keywords"),
    [
        ("two-cells", CONTROL),
        ("two-cells", CONTROL | {"observations": "reports", "network": "cells"}),
        ("congested", {}),
        ("paper-multi", {"algo": "maskable-ppo", "idle": True}),
        ("congested", {"algo": "dqn"}),
    ],
    ids=str,
)
def test_in_the_other_tasks_it_gives_the_agents_action(scenario, keywords):
    found = decisions(restless(scenario, **keywords), scenario)
    given, taken = np.array([(outputs["action"], action) for outputs, action, _ in found]).swapaxes(
        0, 1
    )
    np.testing.assert_allclose(given, taken, atol=1e-4)
    assert len(np.unique(given, axis=0)) > 3


@pytest.mark.slow
def test_an_agent_keeps_its_scales_at_other_loads(monkeypatch):
    monkeypatch.setattr("policies.export.trial.trial", lambda *_: None)
    trained = three_cells()
    busier = analytic.load_scenario(trained, loads={"alarms": 200, "video": 4})
    found = decisions(restless(trained, **QUOTA, network="mlp"), busier)
    assert (
        np.mean([(out["max_ratio"] == info["max_ratio"] // 1).all() for out, _, info in found])
        > 0.99
    )


@pytest.mark.slow
def test_the_generalist_is_exported_for_a_network_that_it_never_saw():
    scenario = three_cells()
    agent = policies.load_policy("generalist", scenario, task="quota")
    for outputs, _, info in decisions(agent, scenario):
        assert all((outputs[name] == info[name]).all() for name in ("min_ratio", "max_ratio"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pretrained", "generalist"])
def test_a_shipped_agent_is_exported_for_the_four_standard_counters_and_gains_with_them(name):
    found = policies.export_agent(name, "a.onnx", "one-gnb", task="quota", report_delay=1)
    counters = ["prb_utilisation", "served_mbit", "user_throughput_mbps", "active_users"]
    assert list(found["inputs"]) == [*counters, "memory"]
    assert found["trial"]["agent"] < found["trial"]["static"] / 2
    about = onnxruntime.InferenceSession("a.onnx").get_modelmeta().custom_metadata_map
    assert about["report_delay"] == "1"


@pytest.mark.slow
def test_the_file_takes_the_named_reports_and_lets_an_update_end_a_dedicated_ratio(monkeypatch):
    monkeypatch.setattr("policies.export.trial.trial", lambda *_: None)
    scenario = analytic.load_scenario(three_cells(), gnb="srsran")
    analytic.save_scenario(scenario, "cells.toml")
    line = "export generalist --task quota --scenario cells.toml --observed-reports srsran"
    with pytest.raises(SystemExit, match="0"):
        main([*line.split(), "--out", "a.onnx"])
    names = "served_mbit", "buffered_mbit", "backlogged_users", "cqi", "memory"
    assert tuple(zeros(onnxruntime.InferenceSession("a.onnx"))) == names
    agent = restless(scenario, **QUOTA, observed_reports="srsran", network="mlp")
    # It pauses the first slice, which has a dedicated ratio.
    torch.nn.init.constant_(agent.module[-1].bias[:2], -1e3)
    found = decisions(agent, scenario)
    assert {(out["min_ratio"][0], out["max_ratio"][0]) for out, *_ in found} == {(0, 2)}
    for name in ("min_ratio", "max_ratio"):
        assert np.mean([(out[name] == info[name] // 1).all() for out, _, info in found]) > 0.99


def test_no_report_gives_an_invalid_quota_or_spoils_the_memory():
    _, session = quota_agent()
    inputs, generator = zeros(session), np.random.default_rng(0)
    about = {k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()}
    assert (about["period_s"], about["format_version"]) == (0.1, 1)
    assert [own["prbs"] for own in about["cells"]] == [106] * 3
    assert about["units"].keys() == {*inputs, "min_ratio", "max_ratio", "next_memory"}
    assert about["slices"][0]["neighbours"] == ["c1", "c2"]
    cells = np.unique([own["cell"] for own in about["slices"]], return_inverse=True)[1]
    dedicated = [own["dedicated_ratio"] for own in about["slices"]]
    values = np.float32([np.nan, np.inf, -np.inf, -3, 3e38, 1e6, 1e-40, 0, 0.5, 20])
    for _ in range(500):
        given = {name: generator.choice(values, own.shape) for name, own in inputs.items()}
        least, most, memory = session.run(None, given)
        assert ((dedicated <= least) & (least <= most) & (most <= 100)).all()
        assert most.min() >= 2
        assert np.bincount(cells, least).max() <= 100
        assert np.isfinite(memory).all()
    missing = {name: own + np.nan for name, own in inputs.items()}
    kept = inputs["memory"] + 0.25
    averages = np.hsplit(session.run(None, missing | {"memory": kept})[2], 2)[0]
    assert (averages == 0.25).all()


def after_outage(session, calls, is_lost):
    """The outputs once some slices have sent nothing for so many calls, and the others go on."""
    generator, inputs = np.random.default_rng(0), zeros(session)
    busy = {
        name: generator.uniform(0, 3, own.shape).astype(np.float32) for name, own in inputs.items()
    }
    lost = {name: np.where(is_lost, np.nan, own.T).T for name, own in busy.items()}
    memory = inputs["memory"]
    for given in [busy] * 20 + [lost] * calls:
        *decided, memory = session.run(None, given | {"memory": memory})
    return np.array(decided), memory


@pytest.mark.parametrize(
    "keywords", [{}, slow({"observations": "counts"}), slow({"algo": "dqn"})], ids=str
)
def test_a_slice_whose_reports_stop_has_its_own_ratios_after_the_stated_time(keywords):
    _, session = quota_agent(**keywords)
    scenario, inputs = three_cells(), zeros(session)
    assert session.get_modelmeta().custom_metadata_map["fallback_s"] == "1.0"
    own = np.array([[s.guaranteed_ratio, s.max_ratio] for s in scenario.slices]).T
    assert (after_outage(session, 9, True)[0] != own).any()
    assert (after_outage(session, 10, True)[0] == own).all()
    is_lost = np.arange(len(scenario.slices)) % 2 == 0
    ratios, memory = after_outage(session, 10, is_lost)
    assert (ratios[:, is_lost] == own[:, is_lost]).all()
    # What they last reported no longer weighs on their neighbours.
    assert not memory[is_lost, : memory.shape[1] // 2].any()
    back = session.run(None, inputs | {"memory": memory})[2]
    assert (back[:, -1] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["scores", "shares"])
def test_a_cell_whose_reports_stop_has_its_own_division(mode):
    agent = restless("two-cells", **CONTROL, observations="reports", action_mode=mode)
    session = exported(agent)
    env = environment(agent, "two-cells")
    env.reset(seed=0)
    (action,), _ = after_outage(session, 3, True)
    assert env.step(action)[4]["channels"].tolist() == [1, 2, 2, 1]


@pytest.mark.filterwarnings("ignore:.*starves", "ignore:.*no flow ends", "ignore:.*fewer than")
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"period_s": 0.2}, "period_s = 0.2"),
        ({"scenario": analytic.load_scenario("one-gnb", loads={"video": 1})}, "this scenario"),
    ],
)
def test_an_agent_that_is_worse_than_static_under_other_settings_is_refused(changes, cause):
    agent = restless("one-gnb", **QUOTA, network="mlp")
    with pytest.raises(InputError, match=f"not trained for {cause}.*SLA violations, and static"):
        policies.export_agent(agent, "agent.onnx", **changes)
    assert not Path("agent.onnx").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("_without_onnx")
def test_an_agents_own_limits_on_channels_are_no_other_settings():
    agent = restless("two-cells", **CONTROL, max_channels=2)
    assert "trial" not in policies.export_agent(agent, "agent.onnx")


@pytest.mark.slow
@pytest.mark.usefixtures("_without_onnx")
def test_an_agent_that_holds_up_under_other_settings_is_exported_with_its_score():
    found = policies.export_agent("pretrained", "a.onnx", "two-cells", task="quota", period_s=0.05)
    assert found["trial"]["figure"] == "isolation_cost"
    assert found["trial"]["agent"] < found["trial"]["static"] == pytest.approx(2.1594, abs=1e-4)


@pytest.mark.slow
def test_the_example_xapp_closes_the_loop_on_standard_counters():
    scenario = three_cells()
    agent = restless(scenario, **QUOTA, observed_reports=COUNTERS, network="cells")
    policies.export_agent(agent, "agent.onnx")
    spec = importlib.util.spec_from_file_location("xapp", ROOT / "examples/xapp.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    xapp, env, agrees = module.XApp("agent.onnx"), environment(agent, scenario), []
    info = env.reset(seed=0)[1]
    for _ in range(300):
        counters = [
            {"cell": own.cell, "sst": own.sst, "sd": own.sd}
            | {"RRU.PrbUsedDl": 106 * info["prb_utilisation"][n]}
            | {"DRB.RlcSduTransmittedVolumeDL": 1e3 * info["served_mbit"][n]}
            | {"DRB.UEThpDl": 1e3 * info["user_throughput_mbps"][n]}
            | {"DRB.MeanActiveUeDl": info["active_users"][n]}
            for n, own in enumerate(scenario.slices)
        ]
        ratios = [
            [own["rRMPolicyMinRatio"], own["rRMPolicyMaxRatio"]]
            for own in xapp.decide(counters[::-1])
        ]
        wanted = env._engine.simulator.resources.ratios(asked(agent, env))[0].T
        agrees.append((ratios == np.floor(100 * wanted + 1e-9)).all())
        info = env.step(np.ravel(ratios) / 50 - 1)[4]
        assert np.c_[info["min_ratio"], info["max_ratio"]].tolist() == ratios
    assert np.mean(agrees) > 0.99
    alone = "import sys, runpy; sys.modules.update(torch=None, policies=None, analytic=None);"
    alone += "sys.argv = sys.argv[1:]; runpy.run_path(sys.argv[0], run_name='__main__')"
    done = python("-c", alone, ROOT / "examples/xapp.py", "agent.onnx", input="[]\n")
    assert len(json.loads(done.stdout)) == len(scenario.slices)


def asked(agent, env):
    return analytic.quota.carriers.requested(agent.act(env.snapshot()), 1)


@pytest.mark.slow
def test_the_command_exports_a_pretrained_controller(capsys):
    arguments = ["export", "pretrained", "--scenario=two-cells", "--task=control", "--out=c.onnx"]
    for status, flags in (0, ["--json"]), (2, []):
        with pytest.raises(SystemExit, match=str(status)):
            main([*arguments, *flags])
    printed = capsys.readouterr()
    assert json.loads(printed.out)["outputs"] == ["action", "next_memory"]
    assert "exists already" in printed.err


@pytest.mark.parametrize(
    ("agent", "out", "scenario", "complaint"),
    [
        ("pretrained", "a.zip", "congested", "must end in .onnx"),
        ("pretrained", "a.onnx", None, "needs a scenario"),
        ("nowhere", "a.onnx", None, "no such folder"),
        ("lt", "a.onnx", "congested", "cannot be exported"),
        ("generalist", "a.onnx", "congested", "cannot be exported"),
        (policies.loading.PRETRAINED_FOLDER / "congested", "a.onnx", "hex-7", "does not fit"),
    ],
)
def test_what_cannot_be_exported_is_refused(agent, out, scenario, complaint):
    with pytest.raises(InputError, match=complaint):
        policies.export_agent(agent, out, scenario)
    assert not Path(out).exists()
