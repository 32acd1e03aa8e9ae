"""Each cell's own carrier: its technology, duplex, layers and band."""

import numpy as np
import pytest

from analytic import Network, load_scenario
from analytic.network.radio.builder import build_carrier_model
from analytic.network.radio.rate_kernels import location_rate_mbps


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
