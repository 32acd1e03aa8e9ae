import numpy as np
import pytest

from analytic import load_scenario
from analytic.network.radio import propagation as tr38901
from analytic.network.radio.propagation import Links
from tests.analytic.network.radio.brute_force import irregular_cells, on_area

MAST = {"x_m": 0, "y_m": 0, "power_dbm": 46, "height_m": 25}


def links(cells, **radio):
    scenario = load_scenario(on_area(cells, **radio))
    return Links(scenario.radio, scenario.area, scenario.cells)


def gains_at(point_m, cells, count=100_000, **radio):
    points_m = np.full(count, point_m, complex)
    return links(cells, **radio).gains_db(points_m, np.arange(count), np.arange(len(cells)))


# From Sionna 2.2.0, at 3.5 GHz for a user at 1.5 m: in sight, out of sight, the chance of sight.
@pytest.mark.parametrize(
    ("model", "station_m", "ground_m", "expected"),
    [
        (tr38901.UMA, 25.0, 80.0, (81.14, 99.50, 0.4427)),
        (tr38901.UMA, 25.0, 4500.0, (135.53, 167.19, 0.0040)),
        (tr38901.UMI, 10.0, 80.0, (83.30, 101.25, 0.3090)),
        (tr38901.UMI, 10.0, 4500.0, (145.28, 162.95, 0.0040)),
        (tr38901.RMA, 35.0, 80.0, (82.43, 89.39, 0.9324)),
        (tr38901.RMA, 35.0, 4500.0, (124.14, 155.65, 0.0112)),
    ],
)
def test_path_loss_and_line_of_sight_match_another_implementation(
    model, station_m, ground_m, expected
):
    losses = [
        tr38901.basic_loss(model, 3.5, ground_m, station_m, 1.5, 1.0, s)[0] for s in (True, False)
    ]
    assert losses == pytest.approx(expected[:2], abs=0.02)
    assert tr38901.los_probability(model, ground_m, 1.5) == pytest.approx(expected[2], abs=1e-4)


def test_a_sites_sectors_share_their_draws_and_other_sites_do_not():
    cells = [MAST | {"azimuth_deg": 0}, MAST | {"azimuth_deg": 65}, MAST | {"y_m": 600}]
    first, second, other = gains_at(
        300j, cells, propagation="uma", carrier_mhz=2000, indoor_share=0
    )
    np.testing.assert_allclose(first - second, 12, atol=1e-3)
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.02
    assert first.std() > 6


def test_indoor_users_lose_the_walls_mean_and_half_a_decibel_per_metre():
    radio = {"propagation": "umi", "carrier_mhz": 6000}
    outdoors = gains_at(15, [MAST], indoor_share=0, **radio)
    indoors = gains_at(15, [MAST], indoor_share=1, high_loss_share=1, **radio)
    wall_db = 5 - 10 * np.log10(0.7 * 10**-2.48 + 0.3 * 10**-2.9)
    assert (outdoors - indoors).mean() == pytest.approx(wall_db + 0.5 * 25 / 3, abs=0.1)
    assert outdoors.std() == pytest.approx(4, abs=0.05)


def test_a_column_of_ten_gains_ten_decibels_at_its_tilt():
    at_tilt_m = 23.5 / np.tan(np.radians(12))
    single, column = gains_at(
        at_tilt_m, [MAST, MAST | {"vertical_elements": 10, "downtilt_deg": 12}], 1
    )
    assert column - single == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    "radio",
    [
        {},
        {"propagation": "uma", "carrier_mhz": 700, "building_floors": [4, 8]},
        {"propagation": "umi", "carrier_mhz": 28_000},
        {"propagation": "rma", "carrier_mhz": 900},
    ],
)
def test_the_serving_cell_is_the_strongest_of_all(radio):
    generator = np.random.default_rng(0)
    cells = irregular_cells(generator, generator.uniform(0, 5000, (20, 2)))
    points_m, numbers = generator.uniform(0, 5000, (20_000, 2)) @ [1, 1j], np.arange(20_000)
    area = links(cells, **radio)
    received_dbm = area.gains_db(points_m, numbers, np.arange(len(cells))).T + [
        c["power_dbm"] for c in cells
    ]
    serving, power_dbm, _ = area.serve(points_m, numbers)
    np.testing.assert_allclose(power_dbm, received_dbm.max(axis=1), atol=1e-4)
    np.testing.assert_allclose(received_dbm[numbers, serving], power_dbm, atol=1e-4)
