"""Networks that the quota task's generalist never trains on, in layout or in services."""

import numpy as np

import analytic
from analytic.network.layouts.slicing import Service, cell_capacities_mbps, with_services

# The keys of each provider, and its slice's `max_flows`. From the most urgent on.
SERVICES = {
    "alarms": ({"flow_size_mbit": 0.05, "max_delay_s": 0.02, "flow_sizes": "fixed"}, 8),
    "games": ({"flow_size_mbit": 0.5, "max_delay_s": 0.15, "flow_sizes": "fixed"}, 8),
    "web": ({"flow_size_mbit": 3, "max_delay_s": 1.5}, 12),
    "video": ({"flow_size_mbit": 8, "min_throughput_mbps": 8, "flow_sizes": "fixed"}, 10),
    "files": ({"flow_size_mbit": 20, "max_delay_s": 2, "min_throughput_mbps": 2}, 12),
    "backup": ({"flow_size_mbit": 40, "max_delay_s": 60}, 20),
}
# What each offers, as a share of what a cell carries while all transmit, and whether the more
# urgent ones have priority.
_MADE = [
    ({"games": 0.08, "video": 0.3, "files": 0.15, "backup": 0.25}, False),
    ({"web": 0.35, "files": 0.5}, False),
    ({"games": 0.05, "web": 0.15, "video": 0.2, "files": 0.2, "backup": 0.25}, True),
    ({"alarms": 0.01, "web": 0.35, "files": 0.5}, False),
    ({"games": 0.04, "video": 0.25, "files": 0.3, "backup": 0.25}, True),
    ({"video": 0.35, "files": 0.45}, True),
]
_IMPORTED = [
    ({"web": 0.2, "video": 0.25, "backup": 0.4}, True),
    ({"games": 0.04, "web": 0.2, "video": 0.2, "files": 0.35}, False),
    ({"video": 0.35, "backup": 0.5}, True),
]


def unseen_networks(imports: list[str]) -> list[analytic.Scenario]:
    """Seven of our own, and the layout of each of up to three scenario files."""
    hexagons = [analytic.hexagonal_scenario(cells, name=f"hexagons-{cells}") for cells in (1, 3, 7)]
    towns = [
        analytic.town_scenario(5, seed=3),
        analytic.town_scenario(14, seed=4, propagation="umi"),
    ]
    layouts = [*hexagons[:2], towns[0], hexagons[2], towns[1], "uma-57", *imports]
    mixes = zip(layouts, _MADE + _IMPORTED, strict=False)
    scenarios = [_served(layout, *mix) for layout, mix in mixes]
    scenarios.append(analytic.load_scenario("city-services"))
    return sorted(scenarios, key=lambda scenario: len(scenario.cells))


def _served(source: object, shares: dict[str, float], has_priorities: bool) -> analytic.Scenario:
    layout = analytic.load_scenario(source).to_mapping()
    # All get the same carrier.
    dropped = "efficiency", "width_mhz", "layers", "downlink_share"
    radio = {k: v for k, v in layout["radio"].items() if not k.endswith(dropped)}
    layout |= {"radio": radio | {"prbs": 106, "link_curve": "nr"}, "fidelity": "flow"}
    capacities_mbps = cell_capacities_mbps(layout)
    services = []
    for rank, (name, share) in enumerate(shares.items()):
        provider, max_flows = SERVICES[name]
        slice_ = {"max_flows": max_flows, "priority": len(shares) - rank if has_priorities else 0}
        rates = np.array(share * capacities_mbps / provider["flow_size_mbit"])
        services.append(Service(provider | {"name": name}, slice_, rates))
    return with_services(layout, services)
