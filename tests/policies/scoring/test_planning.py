"""A planner's questions: how much load the network carries, and which cells are the problem."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import analytic
import policies
from analytic import InputError, ResultWarning
from policies.scoring.capacity import Crossing
from ranslice_cli.main import main
from ranslice_gym import MeasuredLoad
from ranslice_gym.rendering.plots import provider_colours, tenant_colours
from tests.builders import with_slas


def one_cell(channels, max_flows, **sla):
    """With the flows per second that a channel serves."""
    slice_ = {"name": "s", "provider": "p", "mvno": "m", "max_flows": max_flows}
    slice_ |= {"channel_width_mhz": 5, "channel_starts_mhz": [5 * n for n in range(channels)]}
    document = {
        "cells": [{"name": "c", "x_m": 0, "y_m": 0, "power_dbm": 43}],
        "providers": [{"name": "p", "arrival_rate": 2, "flow_size_mbit": 8} | sla],
        "slices": [slice_],
    }
    return document, analytic.Network(document).clear_rate_mbps[0] / 8


def erlang_b(erlangs, channels):
    terms = np.cumprod([1, *(erlangs / np.arange(1, channels + 1))])
    return terms[-1] / terms.sum()


def test_with_no_sla_the_capacity_of_one_cell_is_erlangs():
    document, rate = one_cell(4, 4)
    (found,) = policies.capacity(document, "lt", max_violations=0.02)
    expected = brentq(lambda erlangs: erlang_b(erlangs, 4) - 0.02, 0.1, 10) * rate / 2
    assert (found.method, found.low, found.high) == ("exact", found.multiple, found.multiple)
    assert (found.multiple, found.offered_mbps) == pytest.approx(
        (expected, 16 * expected), rel=1e-4
    )


def test_under_a_delay_limit_the_interval_holds_that_of_an_mm1_queue():
    document, rate = one_cell(1, 200, max_delay_s=2)
    (found,) = policies.capacity(document, "lt", max_violations=0.05, flows=100_000)
    # A share exp(-(rate - load) t) of the flows stays longer than t.
    assert found.low < (rate + np.log(0.05) / 2) / 2 < found.high < 1.1 * found.low


def test_the_search_finds_any_rising_curve_and_covers_it_under_noise():
    generator, held = np.random.default_rng(0), []
    for _ in range(200):
        answer, power = np.exp(generator.uniform(-3, 3)), generator.uniform(0.7, 10)
        floor, error = generator.choice([0, 0.5]), generator.normal(0, 0.05)
        crossing = Crossing(0.01)
        while multiple := crossing.next_multiple():
            true = min(0.01 * (floor + (1 - floor) * (multiple / answer) ** power), 1)
            crossing.points[multiple] = policies.Estimate(true * (1 + error), 0.098 * true)
        low, _, high = crossing.roots()
        held.append(low < answer < high)
        assert crossing.is_settled()
    assert np.mean(held) > 0.9


def test_a_limit_that_no_load_keeps_gives_nothing_and_says_so():
    document, _ = one_cell(1, 5, max_delay_s=0.01)
    with pytest.warns(ResultWarning, match="over the limit even at"):
        assert policies.capacity(document, "lt", max_violations=0.05, flows=1_000)[0].multiple == 0


@pytest.mark.slow
def test_a_peak_utilisation_is_multiplied_too():
    document, _ = one_cell(4, 4)
    Path("l.csv").write_text("time,load\n2024-01-13 00:00,1\n2024-01-13 00:05,1\n")
    load = MeasuredLoad("l.csv", peak_utilisation=0.5)
    (found,) = policies.capacity(
        document, "lt", max_violations=0.1, measured_load=load, flows=30_000
    )
    assert erlang_b(4 * 0.5 * found.multiple, 4) == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize(
    "given", [{"max_violations": 2}, {"max_violations": 0.1, "arrivals": "a.csv"}], ids=str
)
def test_capacity_refuses_what_it_cannot_do(given):
    with pytest.raises(InputError, match=list(given)[-1]):
        policies.capacity("two-cells", **given)


def test_the_command_writes_its_table_and_its_plot(capsys):
    flags = "--max-violations 0.02 --policy lt --json --csv c.csv --plot c.png"
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["capacity", "two-cells", *flags.split()])
    (result,) = json.loads(capsys.readouterr().out)["results"]
    with Path("c.csv").open(encoding="utf-8-sig") as file:
        first, *points = csv.DictReader(file)
    assert (float(first["multiple"]), len(points)) == (result["multiple"], len(result["multiples"]))
    assert Path("c.png").exists()


def test_a_cells_figures_are_those_of_its_slices(capsys):
    document = with_slas("two-cells", 0.3, 30)
    (score,) = policies.evaluate(document, "lt", flows=5_000, csv="s.csv", map="m.svg")
    web, video = score.slices["west-web"], score.slices["west-video"]
    cell, rates = score.cells["west"], analytic.Network(document).arrival_rate[:2]
    assert cell.throughput_mbps == pytest.approx(web.throughput_mbps + video.throughput_mbps)
    assert cell.delay_s == pytest.approx(np.average([web.delay_s, video.delay_s], weights=rates))
    assert cell.violations == pytest.approx((web.violations + video.violations) / 2)
    assert score.network.violations == score.sla_violations.value
    assert score.to_json()["half_width"]["cells"]["east"]["violations"] > 0
    assert ",cell,east," in Path("s.csv").read_text("utf-8-sig")
    assert "late or blocked (%)" in Path("m.svg").read_text()


def test_a_map_is_checked_first_and_gets_the_method_that_its_kpi_needs():
    for given, complaint in (
        ({"map": "m.png", "map_kpi": "late"}, "needs a provider with an SLA"),
        ({"map": "m.png", "map_kpi": "delay_p95_s", "method": "exact"}, "needs a simulation"),
        ({"map_kpi": "delay_s"}, "needs map"),
        ({"map": "m.png", "plot": "m.png"}, "a file of its own"),
    ):
        with pytest.raises(InputError, match=complaint):
            policies.evaluate("two-cells", "lt", **given)
    (score,) = policies.evaluate("two-cells", "lt", flows=2_000, map="m.png", map_kpi="delay_p95_s")
    assert score.cells["west"].delay_p95_s > 0


def test_a_service_has_one_colour_as_a_tenant_and_as_a_provider():
    scenario = analytic.load_scenario("one-gnb")
    assert {f"{k}/mno": v for k, v in provider_colours(scenario).items()} == tenant_colours(
        scenario
    )
