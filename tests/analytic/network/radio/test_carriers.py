"""Each cell's own carrier: its technology, duplex, layers and band."""

import numpy as np
import pytest

import policies
from analytic import Network, ScenarioError, load_scenario
from analytic.network.radio.builder import build_carrier_model, coverage_map
from analytic.network.radio.rate_kernels import location_rate_mbps
from analytic.network.scenario.link_curves import curve_points


@pytest.mark.parametrize("name", ["two-cells", "city-services"])
def test_an_efficiency_factor_multiplies_the_rates_of_its_cell_alone(name):
    document = load_scenario(name).to_mapping()
    document["cells"][0]["efficiency_factor"] = 0.7
    before, after = Network(name), Network(document)
    first = before.scenario.cells[0].name
    expected = [0.7 if slice_.cell == first else 1 for slice_ in before.scenario.slices]
    active = np.ones((1, before.num_channels), bool)

    def at_one_place(network):
        model = build_carrier_model(network.scenario)
        places = enumerate(model.slices["first_location"])
        return np.array([location_rate_mbps(model, n, active[0], place) for n, place in places])

    assert after.scenario.format_version == 4
    assert after.clear_rate_mbps / before.clear_rate_mbps == pytest.approx(expected)
    assert after.service_rates(active)[0] / before.service_rates(active)[0] == pytest.approx(
        expected
    )
    assert at_one_place(after) / at_one_place(before) == pytest.approx(expected)


def site(*cells, **radio):
    """Cells at the origin, unless they say otherwise, with users within 100 m."""
    corners = [[-100, -100], [100, -100], [100, 100], [-100, 100]]
    return {
        "radio": {"carrier_mhz": 2100} | radio,
        "area": {"polygon_m": corners},
        "cells": [
            {"name": f"c{n}", "x_m": 0, "y_m": 0, "power_dbm": 46} | cell
            for n, cell in enumerate(cells)
        ],
        "providers": [{"name": "p", "arrival_rate": 1, "flow_size_mbit": 1}],
        "slices": [{"name": "s", "provider": "p", "mvno": "m", "max_flows": 2}],
    }


def with_gains(tmp_path, document, *rows):
    """Each row has every cell's gain in dB."""
    names = [cell["name"] for cell in document["cells"]]
    lines = [["x_m", "y_m", *names], *([n, 0, *row] for n, row in enumerate(rows))]
    (tmp_path / "gains.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
    if not any("carrier_mhz" in cell for cell in document["cells"]):
        del document["radio"]["carrier_mhz"]
    return Network(document | {"area": {"gains": str(tmp_path / "gains.csv")}})


def rates_mbps(network, on):
    """Of one-channel cells while those in `on` transmit: as channels, and as whole carriers."""
    model, active = build_carrier_model(network.scenario), np.array(on, bool)
    places = enumerate(model.slices["first_location"])
    of_carriers = np.array([location_rate_mbps(model, n, active, at) for n, at in places]) * active
    assert network.service_rates(active[None])[0] == pytest.approx(of_carriers, rel=1e-4)
    return of_carriers


@pytest.mark.parametrize(
    ("carrier", "prbs", "spacing_khz", "overhead"),
    [
        ({"bandwidth_mhz": 20}, 106, 15, 0.14),
        ({"bandwidth_mhz": 40, "downlink_share": 0.67}, 106, 30, 0.14),
        ({"bandwidth_mhz": 100, "downlink_share": 0.74, "layers": 4}, 273, 30, 0.14),
        ({"bandwidth_mhz": 20, "layers": 4}, 106, 15, 0.14),
        ({"bandwidth_mhz": 400, "downlink_share": 0.8, "layers": 2}, 264, 120, 0.18),
    ],
)
def test_peak_rates_are_within_a_tenth_of_ts_38_306(tmp_path, carrier, prbs, spacing_khz, overhead):
    """Section 4.1.2, with 256-QAM."""
    symbols_per_s = 14_000 * spacing_khz / 15 * carrier.get("downlink_share", 1)
    bits = carrier.get("layers", 1) * 8 * 948 / 1024 * 12 * prbs * (1 - overhead)
    network = with_gains(tmp_path, site({"technology": "nr"} | carrier), [-60])
    assert rates_mbps(network, [1])[0] == pytest.approx(1e-6 * bits * symbols_per_s, rel=0.1)


def test_an_lte_cell_of_two_layers_peaks_near_the_150_mbps_of_category_4(tmp_path):
    network = with_gains(tmp_path, site({}, technology="lte", bandwidth_mhz=20, layers=2), [-60])
    assert (network.scenario.radio.prbs, network.scenario.radio.link_curve) == (100, "lte")
    assert rates_mbps(network, [1])[0] == pytest.approx(150, rel=0.1)


@pytest.mark.parametrize(("sinr_db", "rank"), [(-20, 1), (3, 1), (12, 2), (30, 4), (50, 4)])
def test_the_rank_grows_with_the_sinr(sinr_db, rank):
    one, four = (np.array(curve_points("nr", layers)).T for layers in (1, 4))
    expected = rank * np.interp(sinr_db - 20 * np.log10(rank), *one)
    assert np.interp(sinr_db, *four) == pytest.approx(expected)


def test_each_cell_has_its_own_curve_or_shannons_formula(tmp_path):
    (tmp_path / "flat.csv").write_text("sinr_db,bits_per_hz\n0,2\n")
    curves = [{}, {"technology": "lte"}, {"link_curve": str(tmp_path / "flat.csv")}]
    rows = np.where(np.eye(3), -80, -130)
    network = with_gains(tmp_path, site(*curves, prbs=100), *rows)
    sinr = 1 / (2e-5 + 10 ** ((-174 + 10 * np.log10(18e6) - 46 + 80) / 10))
    bits = [0.63 * np.log2(1 + 0.4 * sinr), 6 * 948 / 1024 * 0.7, 2]
    assert rates_mbps(network, [1, 1, 1]) == pytest.approx(18 * np.array(bits), rel=1e-4)


def test_hexagons_with_unlike_curves_have_the_rates_of_networks_with_one():
    document = load_scenario("two-cells").to_mapping()
    curves = [{"link_curve": "lte"}, {"link_curve": "nr", "layers": 4}]
    mixed = [cell | curve for cell, curve in zip(document["cells"], curves, strict=True)]
    network = Network(document | {"cells": mixed})
    active = np.ones((1, network.num_channels), bool)
    for cell, curve in zip(mixed, curves, strict=True):
        own = [slice_.cell == cell["name"] for slice_ in network.scenario.slices]
        alike = Network(document | {"radio": document["radio"] | curve})
        assert network.service_rates(active)[0, own] == pytest.approx(
            alike.service_rates(active)[0, own]
        )


@pytest.mark.parametrize(("other_mhz", "overlap"), [(2100, 1), (2109, 0.5), (2118, 0), (800, 0)])
def test_a_cell_interferes_only_on_its_own_frequencies(tmp_path, other_mhz, overlap):
    document = site({}, {"carrier_mhz": other_mhz}, prbs=100)
    if other_mhz == 2100:
        del document["cells"][1]["carrier_mhz"]
    network = with_gains(tmp_path, document, [-80, -90], [-200, -90])
    sinr = 1 / (0.1 * overlap + 10 ** ((-174 + 10 * np.log10(18e6) - 46 + 80) / 10))
    expected = 18 * 0.63 * np.log2(1 + 0.4 * sinr)
    assert rates_mbps(network, [1, 1])[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("snrs_db", "share"),
    [((30, 12), 1 / 3), ((30, 8), 1), ((5, 3), 1 / 3), ((5, 1), 1), ((-7, -5), 0)],
)
def test_bands_with_a_good_signal_share_users_by_their_downlink_bandwidth(tmp_path, snrs_db, share):
    wide = {"carrier_mhz": 3500, "prbs": 200, "downlink_share": 0.5}
    noise_dbm = -174 + 10 * np.log10([9e6, 36e6])
    # Two more locations give each cell a user of its own.
    rows = noise_dbm - 46 + np.array([snrs_db, (20, -50), (-50, 20)])
    network = with_gains(tmp_path, site({"prbs": 50}, wide), *rows)
    assert network.traffic_share == pytest.approx([(1 + share) / 3, (2 - share) / 3])


def test_each_band_of_a_site_has_its_own_path_loss_and_the_same_shadowing():
    bands = {"carrier_mhz": 700, "prbs": 25}, {"prbs": 75}
    network = Network(site(*bands, propagation="uma", indoor_share=0))
    low, high = coverage_map(network.scenario).gains_db(np.arange(500), np.arange(2))
    # Beyond its breakpoint, a path in sight depends less on the frequency.
    assert np.median(low - high) == pytest.approx(20 * np.log10(3), abs=0.01)
    assert network.traffic_share == pytest.approx([0.25, 0.75], abs=0.002)
    assert len(network.groups) == 2


@pytest.mark.parametrize(
    ("cell", "radio", "cause"),
    [
        ({"layers": 2}, {}, 'cell "c0", layers: they need a technology'),
        ({"bandwidth_mhz": 20, "prbs": 100}, {}, "give only one"),
        ({"technology": "lte"}, {"bandwidth_mhz": 40, "prbs": None}, "has no 40. It has 1.4, 3"),
        ({"carrier_mhz": 400}, {"propagation": "uma"}, 'cell "c0", carrier_mhz: .* not at 400'),
        ({"carrier_mhz": 800}, {"carrier_mhz": None}, "radio, carrier_mhz: missing"),
        ({"link_curve": "nr5"}, {}, 'cell "c0", link_curve'),
    ],
)
def test_a_carrier_that_cannot_be_is_refused(cell, radio, cause):
    document = site(cell, **{"prbs": 100, "propagation": "umi"} | radio)
    with pytest.raises(ScenarioError, match=cause):
        load_scenario(document)


@pytest.mark.parametrize("task", ["event", "control", "quota"])
def test_cells_on_two_bands_are_exactly_two_separate_queues(tmp_path, task):
    """Each is an M/M/1/2 queue at its peak rate."""
    nr = {"carrier_mhz": 3500, "technology": "nr", "downlink_share": 0.5, "layers": 2}
    document = site({"technology": "lte"}, nr, bandwidth_mhz=20)
    document["providers"][0]["arrival_rate"] = 100
    network = with_gains(tmp_path, document, [-60, -60])
    peak_mbps = np.array([18 * 6 * 0.7, 18.36 * 8 * 14 / 15 * 0.86]) * 948 / 1024
    load = 100 * np.array([18, 9.18]) / 27.18 / peak_mbps
    policy = "lt" if task == "event" else "static"
    (score,) = policies.evaluate(network.scenario, policy, task=task, method="exact")
    blocking = [kpis.blocking for kpis in score.slices.values()]
    assert blocking == pytest.approx(load**2 / (1 + load + load**2), rel=1e-3)


def test_rates_on_demand_with_layers_are_those_of_the_same_curve_given_as_points():
    document = load_scenario("hex-19").to_mapping()
    curves = {"link_curve": "nr", "layers": 4}, {"link_curve": curve_points("nr", 4)}
    layered, plain = (Network(document | {"radio": curve}) for curve in curves)
    active = np.random.default_rng(0).random((20, plain.num_channels)) < 0.4
    assert (layered.rate_model.channels["first_rate"] < 0).any()
    assert layered.service_rates(active) == pytest.approx(plain.service_rates(active), rel=1e-5)


def test_carriers_survive_a_round_trip():
    cells = {}, {"carrier_mhz": 28_000, "technology": "nr", "bandwidth_mhz": 100, "layers": 2}
    scenario = load_scenario(site(*cells, technology="lte", bandwidth_mhz=1.4))
    assert [cell.prbs for cell in (scenario.radio, *scenario.cells)] == [6, None, 66]
    assert load_scenario(scenario.to_mapping()) == scenario
