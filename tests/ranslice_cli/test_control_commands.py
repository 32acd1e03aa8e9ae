import csv
import json
from pathlib import Path

import pytest

from analytic import load_scenario
from analytic.network.scenario.loading import scenario_text
from ranslice_cli.flags import Flags
from tests.builders import with_slas

TASK = "--period 0.5 --reslice"


@pytest.fixture(autouse=True)
def _files():
    Path("sla.toml").write_text(scenario_text(load_scenario(with_slas("two-cells", 0.5, 3))))
    rows = [
        f"2024-01-{day} {hour:02}:00,{1 + hour},{day}" for day in (13, 14) for hour in range(24)
    ]
    Path("load.csv").write_text("\n".join(["time,down,up", *rows]))


def test_evaluate_names_the_task_and_gives_late_flows_in_every_form(ranslice):
    printed = ranslice(f"evaluate sla.toml {TASK} --flows 1000 --csv out.csv --plot out.png").out
    assert "resliced every 0.5 s" in printed
    assert all(word in printed for word in ("static", "proportional", "violations", "late"))
    rows = list(csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines()))
    (result,) = json.loads(
        ranslice(f"evaluate sla.toml {TASK} --flows 1000 --policy static --json").out
    )["results"]
    assert float(rows[0]["sla_violations"]) == result["sla_violations"]["value"]
    assert float(rows[3]["late"]) == result["slices"]["west-web"]["late"]
    assert float(rows[0]["period_s"]) == result["task"]["period_s"] == 0.5


@pytest.mark.slow
def test_a_score_under_a_load_profile_is_not_headed_as_one_at_the_stated_load(ranslice):
    printed = ranslice(f"evaluate two-cells {TASK} --load-profile 0:1,9:2 --flows 2000").out
    assert "flows/s times a load profile" in printed


@pytest.mark.slow
def test_train_on_one_day_and_score_on_another(ranslice):
    load = "--measured-load load.csv --peak-utilisation 0.5 --shift video=6 --speed-up 2000"
    trained = ranslice(
        f"train two-cells {TASK} --observations reports {load} --days 1 --steps 1 --out run"
    ).out
    assert "on the load of load.csv" in trained
    assert Path("run/learning_curve.png").exists()
    scored = ranslice(
        f"evaluate two-cells --policy static --policy run {load} --days 2 --flows 5000"
    )
    assert "Δ vs first" in scored.out


def test_isolation_record_and_animate_take_a_period(ranslice):
    assert "every 0.5 s" in ranslice(f"isolation two-cells {TASK} --policy static --points 2").out
    ranslice(f"record sla.toml {TASK} --policy proportional --report-delay 1 --seconds 5 --out run")
    assert len(Path("run/periods.csv").read_text().splitlines()) == 1 + 10 * 4
    ranslice(f"animate two-cells {TASK} --policy max-weight --frames 2 --seconds 2 --out run.gif")
    assert Path("run.gif").stat().st_size > 1000


def test_flags_give_each_provider_or_cell_its_column_and_shift():
    flags = {
        "measured_load": Path("load.csv"),
        "volume_column": ["down", "East=up"],
        "shift": ["video=6"],
    }
    found = [
        (m.provider, m.cell, m.column, m.shift_h)
        for m in Flags(flags).keywords(load_scenario("two-cells"))["measured_load"]
    ]
    assert found == [("web", None, "down", 0), ("video", None, "down", 6), (None, "east", "up", 0)]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("evaluate two-cells --period 0", "positive time"),
        ("train two-cells --period 0", "positive time"),
        ("isolation two-cells --reslice", "--period"),
        ("benchmark two-cells --reslice", "--period"),
        ("evaluate hex-19 --period 1 --policy optimal", "max-weight"),
        ("evaluate two-cells --days 1", "needs --measured-load"),
        ("evaluate two-cells --measured-load load.csv --shift tv=2", "unknown provider or cell"),
        ("evaluate two-cells --period 1 --reward sla", "best-static"),
        ("record two-cells --out run --plot run.png", "needs a period"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(ranslice, line, message):
    assert message in ranslice(line, status=2).err
