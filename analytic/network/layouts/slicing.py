"""The slices, services, providers and loads that makers of scenarios give their cells."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError, check_count
from analytic.network.network import Network, saturated_rates
from analytic.network.radio.builder import coverage_map
from analytic.network.scenario.loading import load_scenario
from analytic.network.scenario.schema import MAX_CELLS, MAX_CHANNELS_PER_SLICE, MAX_SLICES
from analytic.network.scenario.validation import MAX_CHANNELS, Scenario


class Service(NamedTuple):
    """The keys of a provider, those of its slice in each cell, and its load in each cell."""

    provider: dict[str, object]
    slice: Mapping[str, object]
    flows_per_s: FloatArray


def check_slicing(cells: int, slices_per_cell: int, channels: int, utilisation: float) -> None:
    check_count("cells", cells, 1, MAX_CELLS)
    check_count("slices per cell", slices_per_cell, 1, MAX_SLICES // cells)
    most_channels = min(MAX_CHANNELS_PER_SLICE - 12, MAX_CHANNELS // (cells * slices_per_cell))
    check_count("channels", channels, 1, most_channels)
    if not 0 < utilisation <= 1e3:
        raise InputError(f"utilisation must be above 0 and at most 1000, not {utilisation}.")


def cell_slices(
    cell: str, cell_index: int, slots: IntArray, width_mhz: float
) -> list[dict[str, object]]:
    """A cell's slices, one per provider. Each holds twice as many flows as it has channels.

    Args:
        slots: Each channel's offset in the band, in channel widths, shape (slices, channels).
    """
    return [
        {
            "name": f"s{cell_index * len(slots) + provider}",
            "cell": cell,
            "mvno": "mvno1",
            "provider": f"sp{provider}",
            "channel_width_mhz": width_mhz,
            "channel_starts_mhz": np.round(row * width_mhz, 6).tolist(),
            "max_flows": 2 * len(row),
        }
        for provider, row in enumerate(slots, 1)
    ]


def new_providers(count: int, flow_size_mbit: float) -> list[dict[str, object]]:
    return [
        {"name": f"sp{number}", "arrival_rate": 1, "flow_size_mbit": flow_size_mbit}
        for number in range(1, count + 1)
    ]


def loads_at(arrival_rate: float) -> dict[str, object]:
    """A provider's arrival rate to three figures, and a sweep from half to 1.25 times that."""
    rate = float(f"{arrival_rate:.3g}")
    return {"arrival_rate": rate, "sweep": [rate / 2, float(f"{1.25 * rate:.3g}")]}


def capacities(scenario: Scenario) -> FloatArray:
    """Flows per second while every channel is on, shape (slices per cell, cells).

    The slices must stand cell by cell. A cell that serves nobody carries 0.
    """
    rates = saturated_rates(Network(scenario)).reshape(len(scenario.cells), -1)
    rates[coverage_map(scenario).empty_cells()] = 0
    return rates.T


def cell_capacities_mbps(layout: dict[str, object]) -> FloatArray:
    """What each cell carries while all transmit, or 0 if it serves nobody."""
    return capacities(_with_one_slice(layout))[0]


def without_empty_cells(layout: dict[str, Any]) -> dict[str, Any]:
    if not (empty := coverage_map(_with_one_slice(layout)).empty_cells()):
        return layout
    cells = [cell for index, cell in enumerate(layout["cells"]) if index not in empty]
    return without_empty_cells(layout | {"cells": cells})


def cell_shares(layout: dict[str, Any], loads: FloatArray) -> dict[str, float]:
    """Each cell's share of these loads, to four figures."""
    pairs = zip(layout["cells"], loads / loads.sum(), strict=True)
    return {cell["name"]: float(f"{share:.4g}") for cell, share in pairs}


def with_city_services(layout: dict[str, Any], utilisation: float) -> Scenario:
    """Each cell has the machines of a cell of city-services. Video and files fill it up."""
    city = load_scenario("city-services")
    offered_mbps = utilisation * cell_capacities_mbps(layout)
    usual_mbps = [p.arrival_rate * p.flow_size_mbit / len(city.cells) for p in city.providers]
    machines_mbps = np.minimum(usual_mbps[0], offered_mbps / 2)
    rest = [(offered_mbps - machines_mbps) * mbps / sum(usual_mbps[1:]) for mbps in usual_mbps[1:]]
    document, services = city.to_mapping(), []
    for provider, slice_, mbps in zip(
        document["providers"], document["slices"], [machines_mbps, *rest], strict=False
    ):
        slice_["name"] = slice_["name"].removeprefix(slice_.pop("cell") + "-")
        services.append(Service(provider, slice_, mbps / provider["flow_size_mbit"]))
    return with_services(layout, services)


def with_services(layout: dict[str, Any], services: Sequence[Service]) -> Scenario:
    """The layout's carriers must be given in PRBs."""
    providers, slices = [], []
    for provider, slice_, flows_per_s in services:
        name, load = provider["name"], {"arrival_rate": float(f"{flows_per_s.sum():.4g}")}
        providers.append(provider | load | {"cell_shares": cell_shares(layout, flows_per_s)})
        slices.append({"name": name, "provider": name, "mvno": "mno", **slice_})
    return load_scenario(layout | {"format_version": 3, "providers": providers, "slices": slices})


def _with_one_slice(layout: dict[str, object]) -> Scenario:
    slice_ = {"name": "all", "provider": "sp1", "mvno": "mno", "max_flows": 1}
    return load_scenario(layout | {"providers": new_providers(1, 1), "slices": [slice_]})
