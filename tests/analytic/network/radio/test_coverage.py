import os
import sys
from pathlib import Path

import numpy as np
import pytest

from analytic import Network, ResultWarning, ScenarioError, load_scenario
from analytic.network.radio import builder, thinning
from analytic.network.radio import rate_tables as overlaps
from analytic.network.radio.builder import coverage_map
from analytic.network.radio.rate_kernels import channel_rates_mbps
from analytic.network.scenario.link_curves import curve_points
from analytic.network.scenario.loading import scenario_text
from policies import evaluate
from ranslice_gym import RanSliceEnv
from tests.analytic.network.radio.brute_force import (
    gains_db,
    grid,
    integrate,
    irregular_cells,
    on_area,
)

CORNERS_M = np.array([[-100, -50], [600, -60], [50, 500], [250, 100]])
PAIR = [
    {"x_m": x, "y_m": 0, "power_dbm": 43, "height_m": 25, "antenna_gain_dbi": 5} for x in (0, 400)
]


def rates_mbps(network, active):
    return channel_rates_mbps(network.rate_model, np.arange(network.num_channels), active)


def patterns(generator, cells, activities=(0, 0.2, 0.5, 0.5, 0.8, 1)):
    return generator.random((len(activities), cells)) < np.array(activities)[:, None]


@pytest.mark.filterwarnings("ignore:.*serves nobody")
@pytest.mark.parametrize(
    ("seed", "rise_db", "crowded"),
    [
        (957, 45, True),
        pytest.param(478, 9, False, marks=pytest.mark.release),
        pytest.param(0, 9, True, marks=pytest.mark.release),
        pytest.param(1, 45, False, marks=pytest.mark.release),
        pytest.param(2, 9, False, marks=pytest.mark.release),
    ],
)
def test_rates_and_shares_are_within_1_percent_of_a_brute_force_integral(seed, rise_db, crowded):
    generator = np.random.default_rng(seed)
    cells = irregular_cells(generator, CORNERS_M + generator.uniform(-90, 90, (4, 2)))
    document = on_area(cells, noise_rise_db=rise_db)
    points, areas = grid(document, 2, 330 + 130j)
    users, all_gains_db = areas, gains_db(document, points)
    if crowded:
        document["providers"][0]["hot_spots"] = [
            {"x_m": 330, "y_m": 130, "radius_m": 60, "share": 0.7}
        ]
        gaussian = users * np.exp(-(np.abs(points - (330 + 130j)) ** 2) / 2 / 60**2)
        users = 0.3 * users + 0.7 * gaussian / gaussian.sum()
    active, network = patterns(generator, len(cells)), Network(document)
    _, shares, expected_mbps = integrate(document, all_gains_db, users, active)
    np.testing.assert_allclose(network.arrival_rate, shares, rtol=0.01)
    found_mbps = rates_mbps(network, active)
    np.testing.assert_allclose(found_mbps[:, shares > 0], expected_mbps[:, shares > 0], rtol=0.01)
    uncovered = integrate(document, all_gains_db, areas, active[:0])[0]
    assert network.uncovered_share == pytest.approx(uncovered, abs=0.002)


@pytest.mark.slow
def test_a_city_keeps_only_neighbours_and_is_still_within_1_percent(monkeypatch):
    monkeypatch.setattr(overlaps, "MAX_NEIGHBOURS", 24)
    monkeypatch.setattr(overlaps, "STRONGEST_NEIGHBOURS", 24)
    generator = np.random.default_rng(0)
    sites_m = 400 * (np.indices((13, 2)).reshape(2, -1).T + generator.uniform(0.2, 0.8, (26, 2)))
    cells = [cell | {"power_dbm": 43} for cell in irregular_cells(generator, sites_m)]
    document = on_area(cells, [[0, 0], [5200, 0], [5200, 800], [0, 800]])
    network = Network(document)
    located = coverage_map(network.scenario)
    points, weights = located._points_m, located._weights
    active = patterns(generator, len(cells), (0, 0.3, 0.5, 0.8, 1))
    expected = integrate(document, gains_db(document, points), weights, active)[2]
    np.testing.assert_allclose(rates_mbps(network, active), expected, rtol=0.01)
    assert len(network.rate_model.overlaps) < 0.65 * len(cells) ** 2
    only_far = ~np.isin(np.arange(len(cells)), network.interferers(0))[None]
    assert rates_mbps(network, only_far)[0, 0] < 0.995 * network.clear_rate_mbps[0]


def test_cells_too_far_apart_to_matter_form_separate_groups():
    cells = [PAIR[0], PAIR[1] | {"x_m": 90_000}]
    document = on_area(cells, [[-500, -500], [91_000, -500], [91_000, 500], [-500, 500]])
    document["area"]["within_m"] = 300
    network = Network(document)
    assert len(network.groups) == 2
    assert network.arrival_rate == pytest.approx([0.5, 0.5], rel=2e-3)


@pytest.mark.parametrize("cell_shares", [None, {"c0": 0.3, "c1": 0.3, "c2": 0.4}])
@pytest.mark.usefixtures("coarse_maps")
def test_a_cell_that_serves_nobody_gets_a_warning_and_no_traffic(cell_shares):
    document = on_area([*PAIR, PAIR[0] | {"power_dbm": 30}])
    document["providers"][0]["cell_shares"] = cell_shares
    with pytest.warns(ResultWarning, match='serves nobody gets no traffic: "c2"'):
        network, (score,) = Network(document), evaluate(document, "lt")
    assert (network.arrival_rate[2], network.arrival_rate.sum()) == (0, pytest.approx(1))
    assert 1 < score.isolation_cost < 10


@pytest.mark.parametrize("radio", [{}, {"propagation": "umi", "carrier_mhz": 3500}])
@pytest.mark.usefixtures("coarse_maps")
def test_every_method_and_fidelity_agrees_on_an_area(radio):
    document = on_area(PAIR, starts=(0, 5), **radio)
    names = ["random", "lt", "exhaustive", "max-weight", "optimal"]
    exact = evaluate(document, names, method="exact")
    for solved, simulated in zip(
        exact, evaluate(document, names, method="simulation", flows=30_000), strict=True
    ):
        spread = 2 * simulated.half_width.isolation_cost
        assert simulated.isolation_cost == pytest.approx(solved.isolation_cost, abs=spread)


@pytest.mark.parametrize("method", ["algorithm1", "averaged-interference"])
@pytest.mark.usefixtures("coarse_maps")
def test_the_approximations_are_close_on_an_area_where_noise_dominates(method):
    document = on_area(PAIR, starts=(0, 5), noise_rise_db=45, min_snr_db=-20)
    (exact,), (rough,) = (evaluate(document, "random", method=m) for m in ("exact", method))
    assert rough.isolation_cost - 1 == pytest.approx(exact.isolation_cost - 1, rel=0.3)


@pytest.mark.usefixtures("coarse_maps")
def test_a_flows_own_rate_averages_to_its_channels():
    document = on_area(PAIR, propagation="uma", carrier_mhz=2100)
    document["providers"][0]["arrival_rate"] = 1e5
    seconds = []
    env = RanSliceEnv(
        document, fidelity="flow", reward=lambda step: seconds.append(1 / step.service_rate) or 0.0
    )
    for seed in range(4000):
        env.reset(seed=seed)
        env.step(np.ones(2, np.float32))
    expected = 8 / rates_mbps(env.network, np.ones((1, 2), bool))[0]
    np.testing.assert_allclose(np.mean(seconds, axis=0), expected, rtol=0.05)
    assert np.std(seconds) > 0.3 * expected.min()


def test_the_seed_fixes_the_draws():
    first, again, other = (
        Network(on_area(PAIR, propagation="uma", carrier_mhz=2100, seed=seed) | {"name": name})
        for seed, name in ((1, "a"), (1, "b"), (2, "a"))
    )
    assert first.clear_rate_mbps.tolist() == again.clear_rate_mbps.tolist()
    assert first.clear_rate_mbps.tolist() != other.clear_rate_mbps.tolist()
    np.testing.assert_allclose(first.clear_rate_mbps, other.clear_rate_mbps, rtol=0.02)


@pytest.mark.usefixtures("coarse_maps")
def test_a_cached_rate_model_is_the_same_and_a_damaged_one_is_built_again(monkeypatch):
    monkeypatch.setattr(builder, "FEWEST_CACHED_CELLS", 1)
    scenario, built = load_scenario(on_area(PAIR)), []

    def rate_model():
        return builder.cached_rate_model(
            scenario, lambda s: built.append(s) or builder._of_channels(s)
        )

    first, second = rate_model(), rate_model()
    (entry,) = Path(os.environ["RANSLICE_CACHE"]).iterdir()
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    for later in (second, rate_model()):
        for ours, theirs in zip(first, later, strict=True):
            assert ours.dtype == theirs.dtype
            np.testing.assert_array_equal(ours, theirs)
    assert len(built) == 2


@pytest.mark.usefixtures("coarse_maps")
def test_the_cache_follows_the_code_that_makes_a_rate_model_and_no_reader_of_tables():
    document, ran = on_area(PAIR, link_curve="nr", prbs=50), set()
    scenario, package = load_scenario(document), Path(builder.__file__).parents[2]
    sys.setprofile(lambda frame, *_: ran.add(frame.f_code.co_filename))
    try:
        builder._of_channels(scenario)
    finally:
        sys.setprofile(None)
    sources = {path.relative_to(package).as_posix() for path in builder.source_files()}
    used = {Path(f).relative_to(package).as_posix() for f in ran if f.startswith(str(package))}
    # What compiles the kernels runs too, unless they are cached.
    assert {name for name in used - sources if not name.startswith("core/")} == set()
    assert {"network/radio/site_map.py", "network/scenario/link_curves.py"} <= used
    assert "core/intrinsics.py" in sources
    assert not [name for name in sources if name.startswith("tables/") or "loading" in name]


def test_a_scenario_with_an_area_is_written_as_format_2_and_reads_back():
    cells = irregular_cells(np.random.default_rng(1), CORNERS_M)
    document = on_area(cells, propagation="UMa", carrier_mhz=2100, building_floors=[4, 8])
    document["area"]["origin"] = {"latitude": 46.2, "longitude": -63.1}
    Path("city.toml").write_text(text := scenario_text(load_scenario(document)))
    assert load_scenario("city.toml") == load_scenario(document)
    assert "format_version = 2" in text
    assert "cell_radius_m" not in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 1}, "needs format_version = 2"),
        ({"area": None}, 'cell "c0", height_m: it has no effect without an .area.'),
        ({"area": {}}, "needs polygon_m, or a gain file"),
        ({"area": {"polygon_m": [[0, 0], [9, 9], [0, 9], [9, 0]]}}, "not a simple polygon"),
        ({"area": {"polygon_m": [[0, 0], [0.1, 0], [0, 0.1]]}}, "metres, not degrees"),
        ({"area": {"polygon_m": [[0, 0], [5, 0], [0, 5]]}}, "no part of polygon_m"),
        ({"area": {"polygon": []}}, 'Did you mean "polygon_m"'),
        ({"radio": {"propagation": "uma"}}, "carrier_mhz: missing"),
        ({"radio": {"propagation": "uma", "carrier_mhz": 2.1}}, "from 500 to 100,000, not at 2.1"),
        ({"radio": {"propagation": "hata"}}, 'unknown model "hata"'),
        ({"radio": {"min_snr_db": 99}}, "no location has coverage"),
    ],
)
@pytest.mark.usefixtures("coarse_maps")
def test_a_wrong_area_is_refused_with_the_cause(changes, message):
    with pytest.raises(ScenarioError, match=message):
        Network(on_area(PAIR) | changes)


@pytest.mark.parametrize(
    ("cell", "radio", "key"),
    [({"downtilt_deg": 4}, {}, "downtilt_deg"), ({}, {"indoor_share": 0.5}, "indoor_share")],
)
def test_a_key_with_no_effect_draws_a_warning(cell, radio, key):
    with pytest.warns(ResultWarning, match=f"{key}: it has no effect"):
        load_scenario(on_area([PAIR[0] | cell, PAIR[1]], **radio))


def test_fewer_locations_give_nearly_the_same_rates(monkeypatch):
    monkeypatch.setattr("analytic.network.radio.site_map._FEWEST_LOCATIONS", 1)
    maps, rates = [], []
    for count in (2_000, 20_000):
        document = on_area(PAIR, link_curve="nr") | {"format_version": 4}
        document["area"] = document["area"] | {"locations_per_cell": count}
        maps.append(builder.coverage_map(load_scenario(document)))
        rates.append(Network(document).clear_rate_mbps)
    assert len(maps[1].survey().weights) > 3 * len(maps[0].survey().weights)
    assert rates[0] == pytest.approx(rates[1], rel=0.02)


@pytest.mark.parametrize("curve", ["nr", [[-5, 0.1], [3, 0.1], [3.001, 2], [30, 5]]], ids=str)
def test_the_table_of_a_link_curve_is_as_precise_as_its_formula(curve):
    radio = load_scenario(on_area(PAIR, link_curve=curve)).radio
    inverse_sinr = np.logspace(-5, 3, 200_000, dtype=np.float32)
    seconds = inverse_sinr[None].copy()
    thinning._look_up_seconds(*thinning._seconds_table(radio), seconds, 0 * inverse_sinr)
    sinr_db, bits = np.transpose(curve_points(radio.link_curve))
    exact = np.interp(-10 * np.log10(inverse_sinr, dtype=float), sinr_db, bits) * np.log(2)
    assert np.median(abs(seconds[0] * exact - 1)) < 1e-7
    np.testing.assert_allclose(seconds[0] * exact, 1, rtol=1e-5)
