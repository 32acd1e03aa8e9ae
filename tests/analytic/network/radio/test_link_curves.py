import math
import pickle
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import tomli_w

import policies
import ranslice_gym  # noqa: F401
from analytic import Network, ResultWarning, ScenarioError, load_scenario, save_scenario
from analytic.event.graph import channel_credit
from analytic.network.radio import rate_tables
from analytic.network.radio.builder import _of_channels
from analytic.network.radio.rate_kernels import channel_rates_mbps, location_rate_mbps
from analytic.network.scenario.link_curves import curve_points
from tests.builders import mmck, scenario, shared_cells

# Steps, uneven spacing and a dip, as a measured curve has them.
STEPS = [[-5, 0.2], [0, 0.2], [0.5, 0.9], [6, 0.89], [6.5, 2], [7, 2], [19, 2.1], [20, 4]]


def bits_at(points_m, curve, interfered):
    """Bit/s/Hz from the first of two cells, with 20 dB of noise rise."""

    def snr(station_m):
        loss_db = 128.1 + 37.6 * np.log10(abs(points_m - station_m) / 1000)
        return 10 ** ((45 - 10 * np.log10(72e6) - loss_db + 174 - 20) / 10)

    sinr_db = 10 * np.log10(snr(0) / (1 + interfered * snr(346.41)))
    return np.interp(sinr_db, *np.array(curve).T)


@pytest.mark.parametrize("tabulated", [8, -1])
@pytest.mark.parametrize("curve", [STEPS, "lte", "nr", [[3, 1.5]]])
def test_a_hexagons_rates_match_a_sum_over_a_fine_grid(curve, tabulated, monkeypatch):
    monkeypatch.setattr(rate_tables, "MAX_TABULATED_INTERFERERS", tabulated)
    loaded = load_scenario(scenario(((0,), (0,)), link_curve=curve, noise_rise_db=20))
    x, y = np.meshgrid(np.linspace(-1, 1, 600) * 173, np.linspace(-200, 200, 700))
    grid = (x + 1j * y)[abs(y) <= 200 - abs(x) / math.sqrt(3)]
    points = curve_points(loaded.radio.link_curve)
    expected = [20 / np.mean(1 / bits_at(grid, points, on)) for on in (0, 1)]
    active = np.array([[True, False], [True, True]])
    actual = channel_rates_mbps(_of_channels(loaded), np.array([0]), active)[:, 0]
    assert actual == pytest.approx(expected, rel=0.01)


def test_a_users_own_rate_is_read_along_straight_lines_and_flat_past_the_ends():
    rate_model = Network(scenario(((0,), (0,)), link_curve=STEPS, noise_rise_db=20)).rate_model
    points_m = rate_model.locations["point_m"]
    actual = [location_rate_mbps(rate_model, 0, np.ones(2, bool), i) for i in range(len(points_m))]
    assert actual == pytest.approx(20 * bits_at(points_m, STEPS, 1), rel=1e-6)
    assert min(actual) < 5
    assert max(actual) == pytest.approx(80)


def test_an_areas_rates_match_a_sum_over_its_locations():
    draw = np.random.default_rng(0)
    gains_db = draw.uniform(-150, -110, (2, 5000))
    x_m, y_m = draw.uniform(-500, 500, (2, 5000))
    np.savez("gains.npz", x_m=x_m, y_m=y_m, cell1=gains_db[0], cell2=gains_db[1])
    document = scenario(((0,), (0,)), link_curve=STEPS, min_snr_db=-30)
    network = Network(document | {"area": {"gains": "gains.npz"}})
    signal, other = 10 ** (
        (gains_db[:, gains_db[0] > gains_db[1]] + 219 - 10 * np.log10(72e6)) / 10
    )
    bits = np.interp(10 * np.log10([signal, signal / (1 + other)]), *np.array(STEPS).T)
    actual = network.service_rates(np.array([[1, 0], [1, 1]]))[:, 0] * 80
    assert actual == pytest.approx(20 / np.mean(1 / bits, axis=1), rel=0.01)


def test_searches_and_credit_read_the_curve_where_there_is_no_table(monkeypatch):
    document = scenario(((0, 20), (0, 20), (10, 30)), 4, link_curve=STEPS)
    actual = []
    for name, tabulated in (("tables", 8), ("on demand", -1)):
        monkeypatch.setattr(rate_tables, "MAX_TABULATED_INTERFERERS", tabulated)
        network, flows = Network(document | {"name": name}), np.ones((1, 3), int)
        active = np.array([[1, 0, 1, 0, 0, 1]], bool)
        credit = channel_credit(network.rate_model, flows, active, np.ones((1, 3)))
        costs = [
            policies.evaluate(network.scenario, "max-weight", task=task)[0].isolation_cost
            for task in ("event", "control")
        ]
        actual.append([*credit.gain[0], *credit.harm[0], *costs])
    assert actual[1] == pytest.approx(actual[0], rel=0.02, abs=0.003)


@pytest.mark.parametrize("task", ["event", "control"])
@pytest.mark.parametrize("fidelity", ["averaged", "flow"])
def test_a_flat_curve_makes_textbook_queues_in_every_task(task, fidelity):
    document = scenario(load=1.5, link_curve=[[0, 2]])
    policy = "lt" if task == "event" else "static"
    (score,) = policies.evaluate(document, policy, task=task, fidelity=fidelity, flows=100_000)
    assert score.network.delay_s == pytest.approx(mmck(0.75, 0.5, 2, 3)[0], rel=0.02)


def test_a_borrowed_channel_follows_the_curve_too():
    document = shared_cells(0, hot_spots=True)
    document["radio"]["link_curve"] = [[0, 2]]
    env = gym.make("RanSliceControl-v0", scenario=document, fidelity="flow")
    env.reset(seed=0)
    env.action_space.seed(0)
    steps = [env.step(env.action_space.sample())[4] for _ in range(50)]
    busy_s = sum(3 * info["channel_use"].sum() * info["dt"] for info in steps)
    assert sum(info["served_mbit"].sum() for info in steps) == pytest.approx(40 * busy_s)


@pytest.mark.parametrize(
    ("name", "lowest", "highest", "overhead"),
    [("lte", 0.1523, 5.5547, 0.25), ("nr", 0.1523, 7.4063, 0.14)],
)
def test_the_built_in_curves_span_their_cqi_tables(name, lowest, highest, overhead):
    sinr_db, bits = np.array(curve_points(name)).T
    efficiency = bits * 15 / 14 / (1 - overhead)
    assert (len(bits), *efficiency[[0, -1]]) == pytest.approx((15, lowest, highest), abs=1e-4)
    assert efficiency == pytest.approx(0.75 * np.log2(1 + 10 ** (sinr_db / 10)))
    assert (np.diff(bits) > 0).all()


@pytest.mark.parametrize(
    "text",
    [
        b"sinr_db,bits_per_hz\n-5,0.25\n10,2.5\n",
        "Link test\r\n\r\nSINR (dB);Bits per Hz;MCS\r\n-5;0,25;1\r\n10;2,5;9\r\n".encode("utf-16"),
    ],
)
def test_a_file_is_read_beside_its_scenario_and_kept_as_points(text):
    Path("city").mkdir()
    Path("city/link.csv").write_bytes(text)
    document = scenario(link_curve="link.csv") | {"format_version": 1}
    Path("city/s.toml").write_text(tomli_w.dumps(document))
    loaded = load_scenario("city/s.toml")
    assert (loaded.radio.link_curve, loaded.format_version) == (((-5, 0.25), (10, 2.5)), 3)
    Path("city/link.csv").unlink()
    save_scenario(loaded, "copy.toml")
    assert load_scenario("copy.toml") == loaded == pickle.loads(pickle.dumps(loaded))
    assert "sinr_efficiency" not in tomllib.loads(Path("copy.toml").read_text())["radio"]


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([], "is empty"),
        ([[5, 1], [0, 2]], "not sorted"),
        ([[0, 1], [0, 2]], "not sorted"),
        ([[0, 0], [5, 2]], "must be positive"),
        ([[0, -1]], "must be positive"),
        ([[0, 2], [5, 1]], "falls by over 20%"),
        ([[1e9, 2]], "within ±200 dB"),
        ([[n / 100, 1] for n in range(2001)], "limit is 2,000"),
    ],
)
def test_a_bad_curve_is_refused_with_its_cause_from_a_file_or_a_list(points, cause):
    Path("link.csv").write_text(
        "\n".join(["sinr_db,bits_per_hz", *(f"{a},{b}" for a, b in points)])
    )
    for curve in (points, "link.csv"):
        with pytest.raises(ScenarioError, match=f"radio, link_curve.*{cause}"):
            load_scenario(scenario(link_curve=curve))


@pytest.mark.parametrize(
    ("curve", "cause"),
    [
        ("5g", "lte"),
        ("gone.csv", "gone.csv"),
        (3, "pairs"),
        ([[0, True]], "pairs"),
        ([[0, math.nan]], "positive"),
    ],
)
def test_what_is_no_curve_is_refused(curve, cause):
    with pytest.raises(ScenarioError, match=f"radio, link_curve.*{cause}"):
        load_scenario(scenario(link_curve=curve))


def test_shannons_factors_beside_a_curve_draw_a_warning_and_change_nothing():
    with pytest.warns(ResultWarning, match="bandwidth_efficiency: it has no effect with a link_c"):
        network = Network(scenario(link_curve="NR", bandwidth_efficiency=0.9))
    assert (network.clear_rate_mbps == Network(scenario(link_curve="nr")).clear_rate_mbps).all()
