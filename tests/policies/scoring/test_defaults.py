"""Which model a score is in, and what its first table must not hide."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import policies
from analytic import InputError, MethodError, ResultWarning, load_scenario, save_scenario
from ranslice_cli.main import main
from tests.builders import mmck, one_carrier, shared_cells, with_slas

QUOTA = {"task": "quota", "flows": 2_000}
CELL = one_carrier({"max_flows": 2}, {"max_flows": 2})


def printed(capsys, line):
    with pytest.raises(SystemExit, match=r"^0$"):
        main(line.split())
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("stated", "policy", "options", "fidelity"),
    [
        (None, "static", QUOTA, "flow"),
        (None, "static", QUOTA | {"method": "simulation"}, "flow"),
        (None, "static", QUOTA | {"fidelity": "averaged"}, "averaged"),
        (None, "static", QUOTA | {"method": "exact"}, "averaged"),
        (None, "optimal", QUOTA | {"ratio_step": 50}, "averaged"),
        (None, "optimal", QUOTA | {"ratio_step": 50, "fidelity": "flow"}, "flow"),
        ("averaged", "static", QUOTA, "averaged"),
        (None, "lt", {}, "averaged"),
        ("flow", "lt", {"flows": 2_000}, "flow"),
        ("flow", "lt", {"method": "exact"}, "averaged"),
        ("flow", "optimal", {}, "averaged"),
    ],
)
def test_a_score_has_and_names_the_model_that_is_meant(stated, policy, options, fidelity):
    document = CELL | ({"fidelity": stated} if stated else {})
    (score,) = policies.evaluate(document, policy, **options)
    assert score.to_json()["fidelity"] == fidelity
    assert (score.method == "exact") == (fidelity == "averaged")


def test_every_function_of_the_quota_task_is_at_flow_level():
    small = {"steps": 1, "hyperparameters": {"n_envs": 2}}
    found = [
        *policies.isolation(CELL, "static", points=2, **QUOTA),
        *policies.capacity(CELL, "static", max_violations=0.1, **QUOTA),
        policies.train(CELL, task="quota", report=False, **small).agent.options.flow_model,
    ]
    assert [own.fidelity for own in found] == ["flow"] * 3
    assert (
        policies.record_episode(CELL, "static", "e", task="quota", horizon_s=1)["fidelity"]
        == "flow"
    )


def test_an_exact_method_cannot_go_with_flow_level_that_is_asked_for():
    with pytest.raises(MethodError, match="averaged model"):
        policies.evaluate(CELL, "static", task="quota", method="exact", fidelity="flow")


@pytest.mark.parametrize("method", ["exact", "algorithm1"])
def test_a_capacity_is_refused_where_the_method_cannot_count_late_flows(method):
    with pytest.raises(MethodError, match="which flows are late"):
        policies.capacity(with_slas("two-cells", 1), "lt", max_violations=0.1, method=method)


def test_a_limit_on_violations_is_refused_under_an_exact_method():
    with pytest.raises(MethodError, match="counts late flows"):
        policies.evaluate(
            "one-gnb", "best-static", task="quota", max_violations=0.2, method="exact"
        )


def test_a_controller_that_leaves_a_slice_one_channel_of_eight_starves_it():
    document = one_carrier(
        {"channel_width_mhz": 2, "channel_starts_mhz": [0, 2, 4, 6, 8, 10, 12, 14]}
    )
    document["providers"][0]["arrival_rate"] = 2
    with pytest.warns(ResultWarning, match="it starves s0"):
        policies.evaluate(document, "static", task="control", max_channels=1)
    assert not policies.evaluate(document, "static", task="control")[0].starved


def test_a_load_too_tiny_to_simulate_is_refused_at_once():
    with pytest.raises(InputError, match="Check the load and its unit"):
        policies.evaluate(load_scenario(CELL, loads={"p0": 1e-8, "p1": 0}), "static", **QUOTA)


def test_a_slice_with_no_flows_has_no_percentiles():
    document = load_scenario(CELL, loads={"p1": 0})
    (score,) = policies.evaluate(document, "static", **QUOTA)
    assert score.slices["s1"].delay_p95_s is None
    assert score.slices["s0"].delay_p95_s > score.slices["s0"].delay_s


def capped():
    """One tenant has 2% of 36 Mbit/s for its 9, and the other has 100 times as many flows."""
    document = one_carrier({"max_ratio": 2}, {"max_ratio": 90}, max_delay_s=5)
    document["providers"][1] |= {"arrival_rate": 100, "flow_size_mbit": 0.01}
    return document


@pytest.mark.parametrize(
    ("options", "figure"),
    [
        ({"method": "exact"}, "blocking"),
        ({"fidelity": "averaged"}, "violations"),
        ({}, "violations"),
        ({"load_profile": [(0, 1), (50, 1.01)]}, "violations"),
    ],
    ids=str,
)
def test_a_starved_tenant_is_named_by_every_method(options, figure):
    with pytest.warns(ResultWarning, match="it starves s0"):
        (score,) = policies.evaluate(capped(), "static", task="quota", flows=200_000, **options)
    assert (score.starved, score.worst_tenant.name) == (("s0",), "p0/m")
    assert score.worst_tenant.figure == figure
    blocking = mmck(1, 0.02 * 36 / 9, 1, 8)[2]
    assert score.worst_tenant.value == pytest.approx(
        blocking if figure == "blocking" else 1, abs=0.01
    )
    cell = score.cells["c"]
    assert (cell.tenant_mean_blocking, cell.blocking) == pytest.approx(
        (blocking / 2, 0.01), abs=0.01
    )
    assert cell.tenant_mean_delay_s == pytest.approx(
        np.mean([s.delay_s for s in score.slices.values()])
    )


@pytest.mark.filterwarnings("ignore:.*starves")
def test_the_first_table_has_the_model_and_the_worst_tenant(capsys):
    save_scenario(capped(), "cell.toml")
    line = "evaluate cell.toml --task quota --policy static"
    title, upper, lower, _, row = printed(capsys, line).splitlines()[:5]
    assert title.endswith("flow-level model")
    assert re.search(r"SLA +worst tenant's", upper)
    assert re.search(r"violations +violations +which is +starves", lower)
    assert re.search(r" 50\.0\d%.* (100|99)\.\d\d%.* p0/m +p0/m", row)
    title, upper, lower, _, row = printed(capsys, line + " --method exact").splitlines()[:5]
    assert title.endswith("averaged model")
    assert ("violations" in lower, "blocking" in lower) == (False, True)
    assert re.search(r"92\.00% +p0/m", row)


def test_the_table_by_cell_weighs_tenants_alike(capsys):
    save_scenario(shared_cells(1), "cells.toml")
    (score,) = json.loads(printed(capsys, "evaluate cells.toml --policy lt --json"))["results"]
    lines = printed(capsys, "evaluate cells.toml --policy lt").splitlines()
    delay_s, blocking = next(own for own in lines if own.startswith("west ")).split()[2:4]
    slices = [own for name, own in score["slices"].items() if name.startswith("west")]
    assert float(delay_s) == pytest.approx(np.mean([own["delay_s"] for own in slices]), rel=1e-3)
    assert float(blocking) == pytest.approx(np.mean([own["blocking"] for own in slices]), rel=1e-2)


def test_a_title_with_dollar_signs_is_drawn_as_it_is():
    document = CELL | {"name": "plan $5_vs_$10"}
    policies.evaluate(document, "lt", map="map.svg", plot="plot.svg")
    policies.capacity(document, "lt", max_violations=0.1, plot="capacity.svg")
    for name in ("map", "plot", "capacity"):
        assert "plan $5_vs_$10" in Path(f"{name}.svg").read_text()
