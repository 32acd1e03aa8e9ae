"""Give every cell of a layout the same services, for the quota task."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray
from analytic.network import Network, saturated_rates
from analytic.radio.coverage import coverage_map
from analytic.scenario.loading import load_scenario
from analytic.scenario.validation import Scenario

# The PRBs of each bandwidth in MHz, at 15 and at 30 kHz, from TS 38.101-1, table 5.3.2-1.
_PRBS = {
    15: {5: 25, 10: 52, 15: 79, 20: 106, 25: 133, 30: 160, 40: 216, 50: 270},
    30: {60: 162, 70: 189, 80: 217, 90: 245, 100: 273},
}


class Service(NamedTuple):
    """The keys of a provider, and of its slice in each cell.

    Attributes:
        flows_per_s: Its load in each cell.
    """

    provider: dict[str, Any]
    slice: dict[str, Any]
    flows_per_s: FloatArray


def cell_capacities_mbps(layout: dict[str, Any]) -> FloatArray:
    """What each cell carries while all transmit, or 0 if it serves nobody."""
    scenario = _with_one_slice(layout)
    return np.where(_serves(scenario), saturated_rates(Network(scenario)), 0)


def without_empty_cells(layout: dict[str, Any]) -> dict[str, Any]:
    serves = _serves(_with_one_slice(layout))
    cells = [cell for cell, is_kept in zip(layout["cells"], serves, strict=True) if is_kept]
    return layout if serves.all() else without_empty_cells(layout | {"cells": cells})


def with_city_services(layout: dict[str, Any], utilisation: float) -> Scenario:
    """Each cell has the machines of a cell of city-services. Video and files fill it up."""
    city, radio = load_scenario("city-services"), dict(layout["radio"])
    radio |= _carrier_keys(radio.pop("power_bandwidth_mhz")) | {"link_curve": city.radio.link_curve}
    layout = layout | {"radio": radio, "fidelity": city.fidelity}
    offered_mbps = utilisation * cell_capacities_mbps(layout)
    usual_mbps = [own.arrival_rate * own.flow_size_mbit / len(city.cells) for own in city.providers]
    machines_mbps = np.minimum(usual_mbps[0], offered_mbps / 2)
    rest = [(offered_mbps - machines_mbps) * own / sum(usual_mbps[1:]) for own in usual_mbps[1:]]
    document, services = city.to_mapping(), []
    for provider, slice_, mbps in zip(
        document["providers"], document["slices"], [machines_mbps, *rest], strict=False
    ):
        slice_["name"] = slice_["name"].removeprefix(slice_.pop("cell") + "-")
        services.append(Service(provider, slice_, mbps / provider["flow_size_mbit"]))
    return with_services(layout, services)


def with_services(layout: dict[str, Any], services: Sequence[Service]) -> Scenario:
    """The layout's carriers must be given in PRBs."""
    names, providers, slices = [cell["name"] for cell in layout["cells"]], [], []
    for provider, slice_, flows_per_s in services:
        shares = [float(f"{share:.4g}") for share in flows_per_s / flows_per_s.sum()]
        load = {"arrival_rate": float(f"{flows_per_s.sum():.4g}")}
        providers.append(provider | load | {"cell_shares": dict(zip(names, shares, strict=True))})
        slices.append(
            {"name": provider["name"], "provider": provider["name"], "mvno": "mno"} | slice_
        )
    return load_scenario(layout | {"format_version": 3, "providers": providers, "slices": slices})


def _carrier_keys(bandwidth_mhz: float) -> dict[str, Any]:
    """Of any other bandwidth, a tenth is left as a guard."""
    spacing_khz = next((own for own in (15, 30, 60) if bandwidth_mhz <= 10 * own / 3), 120)
    fitting = int(np.clip(900 * bandwidth_mhz / (12 * spacing_khz), 1, 275))
    prbs = _PRBS.get(spacing_khz, {}).get(round(bandwidth_mhz), fitting)
    return {"prbs": prbs, "subcarrier_spacing_khz": spacing_khz}


def _with_one_slice(layout: dict[str, Any]) -> Scenario:
    provider = {"name": "all", "arrival_rate": 1, "flow_size_mbit": 1}
    slice_ = {"name": "all", "provider": "all", "mvno": "mno", "max_flows": 1}
    return load_scenario(
        layout | {"format_version": 3, "providers": [provider], "slices": [slice_]}
    )


def _serves(scenario: Scenario) -> BoolArray:
    return coverage_map(scenario).cell_shares(scenario.providers[0]) > 0
