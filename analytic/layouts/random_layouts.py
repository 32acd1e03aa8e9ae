"""An endless stream of hexagonal grids and sectored towns, sliced and loaded at random."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from analytic.layouts.hexagonal import hexagonal_scenario
from analytic.layouts.sites import surroundings
from analytic.layouts.towns import town_layout
from analytic.network import Network, saturated_rates
from analytic.radio.coverage import coverage_map
from analytic.scenario.loading import load_scenario
from analytic.scenario.validation import Scenario

# A town's coverage map is costly, so each is sliced in this many ways.
_SLICINGS_PER_TOWN = 4
_MOST_CHANNELS = 200


def random_scenarios(generator: np.random.Generator) -> Iterator[Scenario]:
    """Hexagons and towns in turn, of 3 to 37 cells, and now and then a crowded centre."""
    while True:
        town = random_town(generator)
        centre = crowded_centre(generator)
        for number in range(_SLICINGS_PER_TOWN):
            yield _sliced(random_hexagons(generator), 20.0, generator)
            yield _sliced(town, 5.0, generator)
            if number > 0:
                yield _sliced(centre, 5.0, generator)


def random_town(generator: np.random.Generator, fewest_cells: int = 8) -> dict[str, Any]:
    model = str(generator.choice(["uma", "uma", "umi", "rma"]))
    town = town_layout(
        int(generator.integers(fewest_cells, 37)), int(generator.integers(1000, 2**30)), model
    )
    # Some towns have small cells among the large ones.
    small = generator.random(len(town["cells"])) < generator.choice([0, 0.3])
    for cell, is_small in zip(town["cells"], small, strict=True):
        cell["power_dbm"] -= 10 * int(is_small)
    town["radio"]["noise_rise_db"] += float(generator.choice([0, 0, 10, 20]))
    return town


def crowded_centre(generator: np.random.Generator) -> dict[str, Any]:
    """Close sites, each slowed a little by many others: omnidirectional, or with many sectors."""
    count, model = int(generator.integers(20, 50)), str(generator.choice(["uma", "umi"]))
    layout = town_layout(count, int(generator.integers(1000, 2**30)), model)
    radius_m, is_omni = generator.uniform(25, 120) * count**0.5, generator.random() < 0.6
    sites = count if is_omni else count // int(generator.integers(3, 7))
    places = (
        radius_m * generator.random(sites) ** 0.5 * np.exp(2j * np.pi * generator.random(sites))
    )
    for number, cell in enumerate(layout["cells"]):
        cell |= {"x_m": places[number % sites].real, "y_m": places[number % sites].imag}
        cell["azimuth_deg"] = generator.uniform(0, 360)
        for key in (
            "azimuth_deg",
            "downtilt_deg",
            "beamwidth_deg",
            "vertical_beamwidth_deg",
        ) * is_omni:
            del cell[key]
    layout["radio"]["min_distance_m"] = 10
    return layout | {
        "area": surroundings(np.c_[places.real, places.imag], 2 * radius_m / sites**0.5)
    }


def random_hexagons(generator: np.random.Generator, fewest_cells: int = 3) -> dict[str, Any]:
    layout = hexagonal_scenario(int(generator.integers(fewest_cells, 38)), channels=1).to_mapping()
    shake_m, spread_db = generator.choice([0, 40]), generator.choice([0, 0, 6])
    for cell in layout["cells"]:
        cell["x_m"] += generator.uniform(-shake_m, shake_m)
        cell["y_m"] += generator.uniform(-shake_m, shake_m)
        cell["power_dbm"] -= generator.uniform(0, spread_db)
    layout["radio"]["noise_rise_db"] = float(generator.choice([0, 0, 0, 15, 30]))
    return layout


def _sliced(layout: dict[str, Any], width_mhz: float, generator: np.random.Generator) -> Scenario:
    cells = [cell["name"] for cell in layout["cells"]]
    counts = generator.choice([2, 3, 3, 3, 4, 4, 5, 6], generator.choice([1, 1, 1, 2, 3]))
    while len(counts) > 1 and counts.sum() * len(cells) > _MOST_CHANNELS:
        counts = counts[1:]
    widths_mhz = width_mhz * generator.choice([0.5, 1, 1, 1.5], len(counts))
    depth = generator.choice([1.5, 2, 2, 2, 3])
    plan = generator.choice(["aligned", "shuffled", "shifted"], p=[0.6, 0.2, 0.2])
    slices = []
    for cell in cells:
        owners = np.arange(len(counts)).repeat(counts)
        owners = owners if plan == "aligned" else generator.permutation(owners)
        starts_mhz = widths_mhz[owners].cumsum() - widths_mhz[owners]
        starts_mhz += width_mhz * generator.integers(4) / 2 * (plan == "shifted")
        slices += [
            {
                "name": f"{cell}-{provider}",
                "cell": cell,
                "mvno": "mvno1",
                "provider": f"sp{provider}",
                "channel_width_mhz": widths_mhz[provider],
                "channel_starts_mhz": starts_mhz[owners == provider].tolist(),
                "max_flows": round(depth * count),
            }
            for provider, count in enumerate(counts.tolist())
        ]
    providers = [
        {"name": f"sp{number}", "arrival_rate": 1, "flow_size_mbit": size}
        for number, size in enumerate(width_mhz * generator.choice([1, 4, 4], len(counts)))
    ]
    return _loaded(layout | {"slices": slices, "providers": providers}, generator)


def _loaded(document: dict[str, Any], generator: np.random.Generator) -> Scenario:
    """Cells that serve nobody are taken out, and the others are loaded more or less evenly."""
    scenario = load_scenario(document)
    serves = coverage_map(scenario).cell_shares(scenario.providers[0]) > 0
    if not serves.all():
        cells = [cell for cell, kept in zip(document["cells"], serves, strict=True) if kept]
        slices = [s for s in document["slices"] if any(s["cell"] == c["name"] for c in cells)]
        return _loaded(document | {"cells": cells, "slices": slices}, generator)
    names = [cell.name for cell in scenario.cells]
    capacities = saturated_rates(Network(scenario)).reshape(len(names), -1).T
    utilisation, spread = generator.uniform(0.45, 1.05), generator.choice([0, 0, 0.3])
    for provider, capacity in zip(document["providers"], capacities, strict=True):
        rates = utilisation * capacity * generator.lognormal(0, spread, len(names))
        provider["arrival_rate"] = rates.sum()
        provider["cell_shares"] = dict(zip(names, rates / rates.sum(), strict=True))
    return load_scenario(document)
