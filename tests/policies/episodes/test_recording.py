import csv
import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.axes import Axes

import policies
from ranslice_cli.main import main
from ranslice_gym import RanSliceEnv
from tests.builders import scenario, with_slas


class Fixed(policies.Policy):
    def __init__(self, scores):
        self.scores = scores

    def act(self, snapshot):
        return np.tile(self.scores, (len(snapshot.flows), 1))


@pytest.mark.parametrize("idle", [False, True])
@pytest.mark.parametrize(
    "scores", [[1, -1, -1, 1], [0] * 4, [2, 3, -np.inf, -7], [0.25, -0.5, 0, 9]]
)
def test_recorded_actions_are_continuous_lie_in_the_space_and_repeat_the_episode(scores, idle):
    policies.record_episode(scenario(), Fixed(scores), "out", horizon_s=20, idle=idle)
    with np.load("out/transitions.npz") as steps:
        actions, rewards = steps["actions"], steps["rewards"]
    assert (np.abs(actions) < 1).all()
    assert (actions != actions.astype(int)).any()
    env = RanSliceEnv(scenario(), horizon_s=20, idle=idle)
    env.reset(seed=0)
    assert [env.step(action)[1] for action in actions] == rewards.tolist()


@pytest.mark.parametrize("name", ["=1+1", "\u200b-2", "\uff1d1"])
def test_a_name_like_a_formula_is_written_as_text_and_replays(name):
    document = scenario()
    document["slices"][0]["name"] = name
    first = policies.record_episode(document, "lt", "out", horizon_s=9)
    rows = list(csv.DictReader(Path("out/flows.csv").read_text("utf-8-sig").splitlines()))
    assert {row["slice"] for row in rows} == {f"'{name}", "s2"}
    again = policies.record_episode(document, "lt", "again", arrivals="out/flows.csv")
    assert again["served"] + again["blocked"] == len(rows) >= first["served"] > 0


def test_the_command_records_a_window_of_a_log(capsys):
    rows = "".join(f"{1_700_000_000 + 10 * k},s1,8\n" for k in range(100))
    Path("log.csv").write_text("time,slice,size\n" + rows)
    flags = "--arrivals=log.csv --trace-start=495 --seconds=30 --out=out --json"
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["record", "congested", *flags.split()])
    summary = json.loads(capsys.readouterr().out)
    assert (summary["served"], summary["trace_start_s"]) == (3, 495)


def test_the_plotted_share_of_violations_is_of_the_flows_that_arrived(monkeypatch):
    drawn, stairs = [], Axes.stairs
    monkeypatch.setattr(
        Axes,
        "stairs",
        lambda axes, values, *a, **k: drawn.append(values) or stairs(axes, values, *a, **k),
    )
    document = with_slas(scenario(((0, 2, 4),), load=3, max_flows=40, widths=[2]), 2.0)
    policies.record_episode(document, "static", "run", period_s=0.1, horizon_s=9, plot="run.png")
    # The first bar has the flows that the episode starts with, of which three have a channel.
    assert 80 < drawn[1][0] <= drawn[1].max() == 100
