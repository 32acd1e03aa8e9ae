"""Scores on recorded arrivals, and slices that are starved."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from analytic import InputError, ResultWarning
from policies import evaluate, record_episode
from ranslice_cli.main import main
from tests.builders import apart, scenario


def flows_of(folder):
    return list(csv.DictReader(Path(folder, "flows.csv").read_text("utf-8-sig").splitlines()))


def test_a_replay_gives_the_delays_and_losses_of_its_flows():
    record_episode(scenario(load=3), "random", "first", horizon_s=100)
    record_episode(scenario(), "lt", "again", arrivals="first/flows.csv", horizon_s=1e4)
    (score,) = evaluate(scenario(), "lt", arrivals="first/flows.csv")
    flows = flows_of("again")
    span_s = np.ptp([float(flow["time_s"]) for flow in flows])
    for name, kpis in score.slices.items():
        own = [flow for flow in flows if flow["slice"] == name]
        served = [flow for flow in own if flow["outcome"] == "served"]
        assert kpis.delay_s == pytest.approx(np.mean([float(f["delay_s"]) for f in served]))
        assert 0 < kpis.blocking == pytest.approx(1 - len(served) / len(own))
        bits = sum(float(flow["size_mbit"]) for flow in served)
        assert kpis.throughput_mbps == pytest.approx(bits / span_s)
    assert (score.method, score.half_width, score.gap) == ("replay", None, None)
    assert score.isolation_cost > 1.1


def test_a_replay_without_interference_costs_one_whatever_its_load():
    record_episode(apart(load=12), "lt", "episode", horizon_s=50)
    (score,) = evaluate(apart(load=1), "random", arrivals="episode/flows.csv")
    assert score.isolation_cost == pytest.approx(1)
    assert score.network.blocking > 0.1


def test_the_command_replays_a_trace_stamped_with_unix_times(capsys):
    Path("trace.csv").write_text("time,slice,size\n1700000000,s1,80\n1700000300,s2,40\n")
    with pytest.raises(SystemExit, match="0"):
        main(["evaluate", "congested", "--arrivals=trace.csv", "--json"])
    result = json.loads(capsys.readouterr().out)["results"][0]
    assert result["network"]["throughput_mbps"] == pytest.approx(120 / 300)
    for options in (
        {"method": "exact"},
        {"flows": 300_000},
        {"precision": 1},
        {"flow_sizes": "fixed"},
    ):
        with pytest.raises(InputError, match="arrivals"):
            evaluate("congested", arrivals="trace.csv", **options)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_a_slice_that_is_served_only_when_nearly_full_is_flagged(method):
    def holds_back(snapshot):
        return np.where((snapshot.flows[:, :1] < 3) & (np.arange(4) < 2), -1, 1)

    with pytest.warns(ResultWarning, match="idling starves s1\\."):
        (score,) = evaluate(scenario(load=0.4), holds_back, method=method, idle=True, flows=5_000)
    assert score.to_json()["starved"] == ["s1"]


def test_a_slice_held_to_one_of_its_many_channels_is_flagged():
    network = scenario([range(0, 160, 20)], load=8, max_flows=8)
    with pytest.warns(ResultWarning, match="idling starves s1"):
        evaluate(network, lambda s: np.tile([1] + [-1] * 7, (len(s.flows), 1)), idle=True)
    assert evaluate(network, "max-weight", idle=True)[0].starved == ()
