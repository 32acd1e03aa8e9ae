import csv
import json
import runpy
from pathlib import Path

import pytest
from PIL import Image

from analytic import hexagonal_scenario, load_scenario
from analytic.network.scenario.loading import scenario_text
from policies.experiments import paper, reproduction
from tests.builders import ROOT, python, scenario

KPIS = {"delay_s", "waiting_s", "service_s", "blocking", "throughput_mbps", "prb_utilisation"}
KPIS |= {"tenant_mean_delay_s", "tenant_mean_blocking"}
TOY = scenario_text(load_scenario(scenario()))


def read_csv(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def test_evaluate_prints_one_json_document_in_the_order_of_the_flags(ranslice):
    line = "evaluate paper-single --policy lt --policy least-interfered --load sp1=4"
    document = json.loads(ranslice(f"{line} --flows 5000 --json").out)
    lt, simulated = document["results"]
    assert (document["scenario"], lt["policy"], lt["method"]) == ("paper-single", "lt", "exact")
    assert lt["isolation_cost"] == pytest.approx(1.8180, rel=2e-3)
    assert set(lt["slices"]["s1"]) == set(lt["tenants"]["sp1/mvno1"]) == KPIS
    assert "half_width" not in lt
    assert set(simulated["half_width"]["slices"]["s1"]) == set(simulated["slices"]["s1"]) > KPIS


def test_overrides_turn_one_scenario_into_another(ranslice):
    overridden = "evaluate paper-single --power-dbm 45 --noise-rise-db 0 --load sp1=6 --json"
    first, second = (
        json.loads(ranslice(line).out) for line in (overridden, "evaluate congested --json")
    )
    assert first["results"] == second["results"]


def test_tables_say_whether_there_is_a_gap(ranslice):
    assert "no gap to close" in ranslice("evaluate paper-single --policy lt").out
    assert "100.0%" in ranslice("evaluate congested --policy optimal").out


def test_isolation_says_when_it_sweeps_a_providers_own_load(ranslice):
    assert "own load" in ranslice("isolation congested --policy lt --points 2").out
    (result,) = json.loads(ranslice("isolation congested --policy lt --points 2 --json").out)[
        "results"
    ]
    assert set(result["tenants"]["sp1/mvno1"]) == {"add", "vdd", "atd", "vtd"}
    assert result["own_load"]


def test_train_py_ends_with_one_table_and_saves_the_run(ranslice, capsys, monkeypatch):
    Path("toy.toml").write_text(TOY)
    monkeypatch.setattr("sys.argv", ["train.py", "toy.toml", "--steps=9000", "--out=run"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / "train.py"), run_name="__main__")
    printed = capsys.readouterr()
    assert "Training" in printed.err
    lines = printed.out.splitlines()
    assert lines[1].split() == ["random", "lt", "agent"]
    for name in ("isolation cost", "delay", "blocking", "throughput", "ADD", "VDD", "ATD", "VTD"):
        assert sum(line.startswith(name) for line in lines) == 1
    saved = json.loads(Path("run/results.json").read_text())["results"]
    (scored,) = json.loads(ranslice("evaluate toy.toml --policy run --json").out)["results"]
    curve = read_csv("run/learning_curve.csv")
    assert (
        scored["isolation_cost"] == saved[2]["isolation_cost"] == float(curve[-1]["isolation_cost"])
    )
    with Image.open("run/learning_curve.png") as plot:
        assert plot.width > 600
    assert json.loads(ranslice("train --resume --out run --json").out)["results"] == saved


def test_a_policy_file_may_print_without_spoiling_the_json(ranslice):
    Path("mine.py").write_text(
        "import numpy as np\nprint('loading')\n"
        "def lowest(snapshot):\n    return np.zeros((len(snapshot.flows), 15))\n"
    )
    (result,) = json.loads(ranslice("evaluate congested --policy mine.py:lowest --json").out)[
        "results"
    ]
    assert (result["policy"], result["method"]) == ("lowest", "exact")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("evaluate missing.toml", ["missing.toml", "no such file"]),
        ("evaluate paper-singel", ['Did you mean "paper-single"']),
        ("evaluate key.toml", ["key.toml", 'slice "s1"', 'unknown key "max_flow"']),
        ("evaluate rate.toml", ["rate.toml", 'provider "sp1", arrival_rate', "negative"]),
        ("train overlap.toml", ["overlap.toml", 'slice "s1"', "same cell"]),
        ("evaluate congested --policy lut", ['unknown policy "lut"', "random"]),
        ("evaluate congested --policy runs/none", ["runs/none", "no such file or folder"]),
        ("evaluate congested --policy .", ["no agent.json"]),
        ("evaluate congested --policy bad.py:Name", ["bad.py, line 1", "ZeroDivisionError"]),
        ("evaluate congested --policy model.zip", ["can run code"]),
        ("evaluate congested --method exat", ['Did you mean "exact"']),
        ("evaluate congested --load sp9=1", ['unknown provider "sp9"']),
        ("evaluate congested --load sp1=-1", ["arrival_rate", "negative"]),
        ("evaluate congested --load 4", ["PROVIDER=RATE"]),
        ("evaluate congested --flows 0", ["flows must be"]),
        ("evaluate congested --seed -1", ["seed must be"]),
        ("evaluate congested --csv bad.py", ["bad.py", "--force"]),
        ("evaluate congested --plot a.bmp", [".png"]),
        ("evaluate hex-19 --policy lt --method exact", ["1.14e+16 states", '"simulation"']),
        ("isolation congested --points 1", ["points must be"]),
        ("isolation congested --jobs 0", ["jobs"]),
        ("train --algo td3", ['unknown algorithm "td3"']),
        ("train --algo dqn --idle", ["cannot idle"]),
        ("train --resume --out nowhere", ["no run to resume"]),
        ("table congested --policy random --out t.csv", ["no table"]),
        ("table hex-19 --out t.npz", ["274,877,906,944 rows"]),
        ("scenario new --cells 5000 --out big.toml", ["from 1 to 1,000"]),
    ],
)
def test_a_mistake_exits_2_with_its_place_and_cause(ranslice, line, words):
    Path("key.toml").write_text(TOY.replace("max_flows", "max_flow", 1))
    Path("rate.toml").write_text(TOY.replace("arrival_rate = 1.5", "arrival_rate = -1.5"))
    Path("overlap.toml").write_text(TOY.replace("[0.0, 20.0]", "[0.0, 10.0]", 1))
    Path("bad.py").write_text("1 / 0")
    printed = ranslice(line, status=2)
    assert printed.out == ""
    assert [word for word in words if word not in printed.err] == []


def write_odd_scenario(name):
    text = TOY
    for old in ("toy", "sp1", "s1", "cell1"):
        text = text.replace(f'"{old}"', f'"{name}"')
    Path("odd.toml").write_text(text)


def test_a_users_text_stays_text_in_tables_and_plots(ranslice):
    write_odd_scenario(name := "_$x^$[red]|b")
    for command in ("evaluate", "isolation --points 2", "scenario show"):
        assert f"{name}/mvno1" in ranslice(f"{command} odd.toml --plot a.svg --force").out
        assert f"<!-- {name}/mvno1 -->" in Path("a.svg").read_text()
    ranslice("train odd.toml --steps 1")


@pytest.mark.parametrize("name", ["=1+1[red]", "../$x^$", "_a|b"])
def test_a_users_text_stays_text_in_files_and_their_names(ranslice, name):
    write_odd_scenario(name)
    ranslice("evaluate odd.toml --csv a.csv")
    assert read_csv("a.csv")[2]["name"] == "'" * name.startswith("=") + name
    ranslice("table odd.toml --out t.csv")
    assert not any(cell.startswith("=") for cell in read_csv("t.csv")[0])
    ranslice("record odd.toml --policy t.csv --seconds 9 --out episode")
    ranslice("record odd.toml --arrivals episode/flows.csv --out again")
    ranslice("train odd.toml --steps 1 --no-report")
    assert len(list(Path("runs").glob("*/agent.json"))) == 1


def test_scenario_commands_make_list_and_describe(ranslice):
    ranslice(
        "scenario new --cells 7 --slices-per-cell 2 --reuse fractional --seed 3 --out city.toml"
    )
    expected = hexagonal_scenario(7, slices_per_cell=2, reuse="fractional", seed=3, name="city")
    assert load_scenario("city.toml") == expected
    assert "RanSlice-Hex19-v0" in ranslice("scenario list").out
    summary = json.loads(ranslice("scenario show paper-multi --json").out)
    assert [(group["states"], group["lt_rows"]) for group in summary["groups"]] == [
        (2_985_984, 262_144)
    ]


def test_animate_writes_a_frame_per_moment(ranslice):
    ranslice("animate congested --frames 3 --out both.gif")
    with Image.open("both.gif") as gif:
        assert (gif.n_frames, gif.width) == (3, 960)


def test_benchmark_writes_its_results(ranslice):
    Path("toy.toml").write_text(TOY)
    out = ranslice(
        "benchmark toy.toml --algo ppo --algo dqn --seeds 2 --steps 1 --flows 2000 --jobs 1"
    ).out
    policies = ["random", "least-interfered", "lt", "max-weight", "ppo", "ppo", "dqn", "dqn"]
    assert [row["policy"] for row in read_csv("benchmark/runs.csv")] == policies
    assert "interquartile mean" in out
    assert Path("benchmark/results.png").exists()


@pytest.mark.slow
def test_reproduce_matches_17_of_the_twenty_percentages_and_draws_every_plot(ranslice, monkeypatch):
    monkeypatch.setattr(reproduction, "QUICK", paper.Effort(2, 5000, 2, 600_000, "simulation"))
    document = json.loads(ranslice("reproduce --quick --jobs 1 --json").out)
    misses = [
        abs(claim["our_percent"] - claim["paper_percent"]) for claim in document["second_scenario"]
    ]
    assert len(misses) == 20
    assert sum(miss <= 2 for miss in misses) >= 17
    page = Path("reproduction/README.md").read_text()
    assert "fitted" in page
    plots = list(Path("reproduction").glob("*.png"))
    assert len(plots) == 8
    for plot in plots:
        assert plot.name in page
        assert "mathdefault" not in plot.with_suffix(".svg").read_text()
        assert read_csv(plot.with_suffix(".csv"))


def test_help_loads_no_numerical_package():
    script = "import sys, ranslice_cli.main; print({'numpy', 'numba', 'torch'} & set(sys.modules))"
    assert python("-c", script).stdout.strip() == "set()"
