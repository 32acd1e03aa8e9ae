"""From a site list to a scenario, its map and its frames."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

import ranslice_gym  # noqa: F401
from analytic import Network, load_scenario
from ranslice_gym.rendering.coverage import HOLE, OUTSIDE, coverage_raster
from ranslice_gym.rendering.text import INTERFERED, INTERFERENCE_FREE, VACANT, channel_states

SITES = "name;lat;lon;azimuth\n$a$;50,0;8,0;90\n$a$;50,0;8,0;270\n_b;50,005;8,0;\n"
IMPORT = "scenario import sites.csv --out city.toml"


@pytest.fixture(autouse=True)
def site_list():
    Path("sites.csv").write_text(SITES)


def at(raster, x_m, y_m):
    west, _, south, _ = raster.extent_m
    return raster.serving[int((y_m - south) / raster.pixel_m), int((x_m - west) / raster.pixel_m)]


def test_a_site_list_becomes_a_scenario_that_is_scored_and_drawn(ranslice, monkeypatch):
    monkeypatch.setattr("ranslice_gym.rendering.scenario_plots._PIXELS", 240)
    report = json.loads(ranslice(f"{IMPORT} --json").out)
    assert (report["sites"], report["cells"]) == (2, 3)
    shown = json.loads(ranslice("scenario show city.toml --json").out)
    assert shown["uncovered_share"] == report["uncovered_share"]
    loads = [facts["interfered_load"] for facts in shown["slices"].values()]
    assert loads == pytest.approx([0.6] * 3, rel=0.01)
    assert "exists already" in ranslice(IMPORT, 2).err
    assert "3 cells on 2 sites" in ranslice(f"{IMPORT} --force").out
    random, lt = json.loads(ranslice("evaluate city.toml --flows 5000 --json").out)["results"]
    assert lt["isolation_cost"] < random["isolation_cost"]
    ranslice("scenario map city.toml --out map.svg")
    assert "<!-- $a$-1 -->" in Path("map.svg").read_text()
    ranslice("animate city.toml --policy lt --frames 2 --out city.gif")
    with Image.open("city.gif") as animation:
        assert animation.n_frames == 2

    raster = coverage_raster(load_scenario("city.toml"), 60)
    assert [at(raster, *place) for place in ((200, -278), (-200, -278), (0, 400))] == [0, 1, 2]
    assert raster.serving[0, 0] == OUTSIDE


def test_only_a_near_cell_makes_a_channel_show_as_interfered():
    network = Network("town")
    names = [cell.name for cell in network.scenario.cells]
    for others, expected in (
        (["site6-2"], INTERFERENCE_FREE),
        (["site10-2", "site10-3"], INTERFERED),
    ):
        occupied = np.zeros((len(names), 3), bool)
        occupied[[names.index(name) for name in ["site10-1", *others]], 0] = True
        states = channel_states(network, occupied.ravel()).reshape(-1, 3)
        assert states[names.index("site10-1")].tolist() == [expected, VACANT, VACANT]


def test_a_gain_file_is_drawn_with_its_holes_and_only_where_it_has_locations(ranslice):
    x_m, y_m = (axis.ravel() for axis in np.mgrid[0:400:10, 0:200:10])
    x_m, y_m = (axis[(x_m < 300) | (y_m < 100)] for axis in (x_m, y_m))
    loss_db = np.where((x_m < 50) & (y_m < 50), 200, 90)
    np.savez("gains.npz", x_m=x_m, y_m=y_m, west=-loss_db - x_m / 10, east=x_m / 10 - 39 - loss_db)
    ranslice("scenario new --cells 2 --out two.toml")
    text = Path("two.toml").read_text().replace("cell1", "west").replace("cell2", "east")
    text = text.replace("format_version = 1", "format_version = 2")
    Path("two.toml").write_text(f'{text}\n[area]\ngains = "gains.npz"\n')
    raster = coverage_raster(load_scenario("two.toml"), 80)
    places = ((100, 100), (280, 150), (20, 20), (360, 160))
    assert [at(raster, *place) for place in places] == [0, 1, HOLE, OUTSIDE]
    assert "3.6% of users" in ranslice("scenario show two.toml --plot two.png").out
    env = gym.make("RanSlice-v0", scenario="two.toml", render_mode="rgb_array")
    env.reset(seed=0)
    maps = set()
    for _ in range(4):
        maps.add(env.render()[60:, :500].tobytes())
        env.step(np.zeros(env.action_space.shape, env.action_space.dtype))
    assert len(maps) > 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{IMPORT} --where name", "expected COLUMN=VALUE"),
        (f"{IMPORT} --near 50 --within-km 1", "expected LAT,LON"),
        (f"{IMPORT} --column lat=lat --column lat=lon", "given twice"),
        (f"{IMPORT} --plot map.gif", "must end in"),
        (f"{IMPORT} --utilisation 0", "utilisation must be"),
        ("scenario map hex-7 --out map.png", "scenario show hex-7 --plot"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(ranslice, line, message):
    assert message in ranslice(line, 2).err
    assert [path.name for path in Path().iterdir()] == ["sites.csv"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "task"), [("", "event"), ("--slices-per-cell 2", "control"), ("--services", "quota")]
)
@pytest.mark.filterwarnings("ignore:.*fewer than 30")
def test_two_bands_on_a_site_are_scored_and_drawn_in_every_task(ranslice, flags, task):
    rows = [f"A,50,8,{azimuth},{band}" for azimuth in (0, 120) for band in ("B20,10", "n78,20")]
    Path("sites.csv").write_text("\n".join(["site,lat,lon,azimuth,band,bandwidth", *rows]))
    assert "TDD" in ranslice(f"{IMPORT} {flags}").out
    assert len(Network("city.toml").groups) == {"event": 2, "control": 4, "quota": 6}[task]
    ranslice(f"evaluate city.toml --task {task} --policy generalist --flows 2000 --map map.svg")
    assert all(f"at {mhz} MHz" in Path("map.svg").read_text() for mhz in (806, 3550))
    ranslice(f"animate city.toml --task {task} --policy generalist --frames 2 --out city.gif")
