import math

import numpy as np
import pytest
from scipy import integrate

from analytic import Network, hexagonal_scenario, load_scenario
from analytic.network.radio import rate_tables
from analytic.network.radio.builder import _of_channels
from analytic.network.radio.rate_kernels import channel_rates_mbps, location_rate_mbps
from tests.builders import scenario


def rate_mbps(network, channel, others):
    active = np.zeros((1, network.num_channels), bool)
    active[0, others] = True
    return channel_rates_mbps(network.rate_model, np.array([channel]), active).item()


def over_hexagon(function, centre_x=0.0):
    apothem = 100 * math.sqrt(3)

    def top(x):
        return 200 - abs(x) / math.sqrt(3)

    def shifted(y, x):
        return function(x + centre_x, y)

    halves = ((-apothem, 0), (0, apothem))
    return sum(
        integrate.dblquad(shifted, *h, lambda x: -top(x), top, epsrel=1e-5)[0] for h in halves
    )


def capacity_mbps(x, y, overlap_mhz):
    def received_mw(station_x, band_mhz):
        loss_db = 128.1 + 37.6 * math.log10(max(math.hypot(x - station_x, y), 1e-9) / 1000)
        return 10 ** ((45 - loss_db) / 10) * band_mhz / 72

    sinr = received_mw(0, 20) / (received_mw(346.41, overlap_mhz) + 10**-17.4 * 20e6)
    return 0.63 * 20 * math.log2(1 + 0.4 * sinr)


@pytest.mark.parametrize(
    ("name", "power_dbm", "expected"),
    [
        ("paper-single", None, (63.049, 35.188, 25.336)),
        ("paper-single", 33, (10.309, 9.370, 8.589)),
        ("congested", None, (180.519, 40.554, 27.517)),
    ],
)
def test_channel_rates_match_the_reference(name, power_dbm, expected):
    network = Network(load_scenario(name, power_dbm=power_dbm))
    rates = [rate_mbps(network, 0, others) for others in ([], [5], [5, 10])]
    assert rates == pytest.approx(expected, rel=2e-3)


def test_a_partial_overlap_matches_adaptive_integration():
    network = Network(scenario(((0,), (15,))))
    seconds = over_hexagon(lambda x, y: 1 / capacity_mbps(x, y, overlap_mhz=5))
    assert rate_mbps(network, 0, [1]) == pytest.approx(over_hexagon(lambda x, y: 1) / seconds, 1e-4)


@pytest.mark.parametrize("spot", [(150, 40, 50), (173.205, 100, 30), (-250, 0, 200)])
def test_a_hot_spot_sets_the_cell_shares_and_the_harmonic_mean(spot):
    document = scenario(((0,), (0,)), load=1)
    keys = dict(zip(("x_m", "y_m", "radius_m"), spot, strict=True))
    document["providers"][0]["hot_spots"] = [keys | {"share": 0.6}]
    network = Network(document)

    def bell(x, y):
        return math.exp(-((x - spot[0]) ** 2 + (y - spot[1]) ** 2) / 2 / spot[2] ** 2)

    in_network, area = over_hexagon(bell) + over_hexagon(bell, 346.41), over_hexagon(lambda x, y: 2)

    def density(x, y):
        return 0.4 / area + 0.6 * bell(x, y) / in_network

    share = over_hexagon(density)
    seconds = over_hexagon(lambda x, y: density(x, y) / capacity_mbps(x, y, overlap_mhz=20))
    assert network.arrival_rate == pytest.approx([share, 1 - share], rel=1e-3)
    assert rate_mbps(network, 0, [1]) == pytest.approx(share / seconds, rel=1e-3)


def test_the_rate_at_a_location_is_the_capacity_there():
    rate_model = Network(scenario(((0,), (15,)))).rate_model
    for location in (3, 700, 2000):
        point = rate_model.locations[location].point_m
        actual = location_rate_mbps(rate_model, 0, np.ones(2, bool), location)
        assert actual == pytest.approx(capacity_mbps(point.real, point.imag, overlap_mhz=5))


@pytest.mark.parametrize("noise_rise_db", [0, 30, 70])
@pytest.mark.parametrize("spot_radius_m", [None, 10, 60, 400])
def test_rates_on_demand_are_within_half_a_percent(noise_rise_db, spot_radius_m, monkeypatch):
    document = hexagonal_scenario(7, channels=1).to_mapping()
    if spot_radius_m:
        spot = {"x_m": 160, "y_m": 70, "radius_m": spot_radius_m, "share": 0.9}
        document["providers"][0]["hot_spots"] = [spot]
    loaded = load_scenario(document, noise_rise_db=noise_rise_db)
    tabulated = _of_channels(loaded)
    monkeypatch.setattr(rate_tables, "MAX_TABULATED_INTERFERERS", 0)
    on_demand = _of_channels(loaded)
    assert (tabulated.channels["first_rate"] >= 0).all()
    assert (on_demand.channels["first_rate"] < 0).all()
    patterns = (np.arange(128)[:, None] >> np.arange(7) & 1).astype(bool)
    full, short = (channel_rates_mbps(s, np.arange(7), patterns) for s in (tabulated, on_demand))
    np.testing.assert_allclose(short, full, rtol=5e-3)


def test_channels_that_only_touch_do_not_interfere():
    network = Network(scenario(((0.1,), (0.3,)), widths=[0.2, 0.2]))
    assert [group.tolist() for group in network.groups] == [[0], [1]]
