"""Endless streams of random networks to train on: grids and towns, with slices or services."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from analytic.core.arrays import FloatArray
from analytic.network.layouts import slicing
from analytic.network.layouts.sites import hexagonal_scenario, surroundings, town_layout
from analytic.network.radio.builder import coverage_map
from analytic.network.scenario.geometry import as_rows
from analytic.network.scenario.loading import load_scenario
from analytic.network.scenario.validation import Scenario

# A coverage map is costly, so each is used for several slicings, or mixes of services.
_SLICINGS_PER_TOWN, _MIXES_PER_LAYOUT = 4, 8
_MOST_CHANNELS, _MOST_CELLS = 200, 24
# More flows than this in a slice and usual period would only slow the simulation.
_MOST_FLOWS_PER_PERIOD, _USUAL_PERIOD_S = 2.0, 0.1
# A scenario's keys without any slices, and what each cell carries in Mbit/s while all transmit.
Layout = tuple[dict[str, Any], FloatArray]
_SECTOR_KEYS = ("azimuth_deg", "downtilt_deg", "beamwidth_deg", "vertical_beamwidth_deg")


def random_scenarios(generator: Generator) -> Iterator[Scenario]:
    """Hexagons and towns in turn, of 3 to 37 cells, and now and then a crowded centre."""
    while True:
        town = _town(generator)
        centre = _crowded_centre(generator)
        for number in range(_SLICINGS_PER_TOWN):
            yield _sliced(_hexagons(generator), 20.0, generator)
            yield _sliced(town, 5.0, generator)
            if number > 0:
                yield _sliced(centre, 5.0, generator)


def random_quota_layouts(generator: Generator) -> Iterator[Layout]:
    """Towns, hexagons, crowded centres and a few lone cells."""
    while True:
        layouts = [_town(generator, 3), _hexagons(generator, 2), _few_cells(generator)]
        layouts.append(_town(generator, 3))
        if generator.random() < 0.5:
            layouts.append(_crowded_centre(generator))
        measured = [_measured(layout, generator) for layout in layouts]
        for _ in range(_MIXES_PER_LAYOUT):
            yield from measured


def random_load_factor(generator: Generator) -> float:
    """Mostly near 1, and one time in ten an overload."""
    return generator.uniform(1.3, 2.5) if generator.random() < 0.1 else generator.uniform(0.6, 1.3)


def _town(generator: Generator, fewest_cells: int = 8) -> dict[str, Any]:
    model = str(generator.choice(["uma", "uma", "umi", "rma"]))
    cells, seed = int(generator.integers(fewest_cells, 37)), int(generator.integers(1000, 2**30))
    town = town_layout(cells, seed, model)
    # Some towns have small cells among the large ones.
    for index in np.flatnonzero(generator.random(cells) < generator.choice([0, 0.3])):
        town["cells"][index]["power_dbm"] -= 10
    town["radio"]["noise_rise_db"] += float(generator.choice([0, 0, 10, 20]))
    return town


def _crowded_centre(generator: Generator) -> dict[str, Any]:
    """Close sites, each slowed a little by many others: omnidirectional, or with many sectors."""
    count, model = int(generator.integers(20, 50)), str(generator.choice(["uma", "umi"]))
    layout = town_layout(count, int(generator.integers(1000, 2**30)), model)
    radius_m, is_omni = generator.uniform(25, 120) * count**0.5, generator.random() < 0.6
    sites = count if is_omni else count // int(generator.integers(3, 7))
    distances_m = radius_m * generator.random(sites) ** 0.5
    places = distances_m * np.exp(2j * np.pi * generator.random(sites))
    for number, cell in enumerate(layout["cells"]):
        cell |= {"x_m": places[number % sites].real, "y_m": places[number % sites].imag}
        cell["azimuth_deg"] = generator.uniform(0, 360)
        if is_omni:
            for key in _SECTOR_KEYS:
                del cell[key]
    layout["radio"]["min_distance_m"] = 10
    return layout | {"area": surroundings(as_rows(places), 2 * radius_m / sites**0.5)}


def _hexagons(generator: Generator, fewest_cells: int = 3) -> dict[str, Any]:
    layout = hexagonal_scenario(int(generator.integers(fewest_cells, 38)), channels=1).to_mapping()
    shake_m, spread_db = generator.choice([0, 40]), generator.choice([0, 0, 6])
    for cell in layout["cells"]:
        cell["x_m"] += generator.uniform(-shake_m, shake_m)
        cell["y_m"] += generator.uniform(-shake_m, shake_m)
        cell["power_dbm"] -= generator.uniform(0, spread_db)
    layout["radio"]["noise_rise_db"] = float(generator.choice([0, 0, 0, 15, 30]))
    return layout


def _sliced(layout: dict[str, Any], width_mhz: float, generator: Generator) -> Scenario:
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
        shift_mhz = width_mhz * generator.integers(4) / 2
        if plan == "shifted":
            starts_mhz += shift_mhz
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


def _loaded(document: dict[str, Any], generator: Generator) -> Scenario:
    """Cells that serve nobody are taken out, and the others are loaded more or less evenly."""
    scenario = load_scenario(document)
    names = [cell.name for cell in scenario.cells]
    if empty := {names[index] for index in coverage_map(scenario).empty_cells()}:
        cells = [cell for cell in document["cells"] if cell["name"] not in empty]
        slices = [slice_ for slice_ in document["slices"] if slice_["cell"] not in empty]
        return _loaded(document | {"cells": cells, "slices": slices}, generator)
    utilisation, spread = generator.uniform(0.45, 1.05), generator.choice([0, 0, 0.3])
    for provider, capacity in zip(document["providers"], slicing.capacities(scenario), strict=True):
        rates = utilisation * capacity * generator.lognormal(0, spread, len(names))
        provider["arrival_rate"] = rates.sum()
        provider["cell_shares"] = dict(zip(names, rates / rates.sum(), strict=True))
    return load_scenario(document)


def _few_cells(generator: Generator) -> dict[str, Any]:
    """Seven stand too far apart to be heard, since one lone cell would have too few services."""
    layout = hexagonal_scenario(int(generator.choice([7, 7, 7, 2, 3, 4])), channels=1).to_mapping()
    for cell in layout["cells"] if len(layout["cells"]) == 7 else ():
        cell |= {"x_m": 20 * cell["x_m"], "y_m": 20 * cell["y_m"]}
    layout["radio"]["noise_rise_db"] = float(generator.choice([0, 15, 30]))
    return layout


def _measured(layout: dict[str, Any], generator: Generator) -> Layout:
    radio = {key: value for key, value in layout["radio"].items() if key != "power_bandwidth_mhz"}
    radio["prbs"] = int(generator.choice([50, 106, 106, 273]))
    if curve := str(generator.choice(["nr", "nr", "lte", ""])):
        radio = {key: value for key, value in radio.items() if not key.endswith("_efficiency")}
        radio |= {"link_curve": curve, "layers": int(generator.choice([1, 1, 2, 4]))}
        radio["downlink_share"] = float(generator.choice([1, 1, 0.7]))
    cells = layout["cells"][:_MOST_CELLS] if "area" not in layout else layout["cells"]
    layout = slicing.without_empty_cells(layout | {"radio": radio, "cells": cells})
    return layout, slicing.cell_capacities_mbps(layout)


def with_random_services(measured: Layout, generator: Generator, period_s: float) -> Scenario:
    """Around 80% of what each cell carries while all transmit.

    Each cell has services of its own, or an agent could learn a network's few by heart.
    """
    layout, capacities_mbps = measured
    load, spread = 0.8 * random_load_factor(generator), generator.choice([0.05, 0.2, 0.35])
    providers: list[dict[str, object]] = []
    slices: list[dict[str, object]] = []
    for cell, capacity_mbps in zip(layout["cells"], capacities_mbps, strict=True):
        count = int(generator.choice([2, 3, 3, 4, 5]))
        offered_mbps = capacity_mbps * generator.lognormal(-(spread**2) / 2, spread, count)
        services = _services(generator, count, load, period_s, float(np.median(capacities_mbps)))
        for (provider, share), slice_, mbps in zip(
            services, _slices(generator, count), offered_mbps, strict=True
        ):
            name, rate = f"service{len(slices)}", share * mbps / provider["flow_size_mbit"]
            own = {"name": name, "arrival_rate": float(rate), "cell_shares": {cell["name"]: 1}}
            providers.append(provider | own)
            slices.append(dict(slice_, name=name, provider=name, mvno="mno", cell=cell["name"]))
    # Among more cells, the averaged model would take most of the training's time.
    fidelity = "averaged" if len(capacities_mbps) < 8 and generator.random() < 0.4 else "flow"
    keys = {"format_version": 3, "fidelity": fidelity, "providers": providers, "slices": slices}
    return load_scenario(layout | keys)


def _services(
    generator: Generator, count: int, load: float, period_s: float, typical_mbps: float
) -> Iterator[tuple[dict[str, Any], float]]:
    """From the most urgent on: a provider's keys, and its share of the cell's capacity."""
    # Services keep their pace at a longer period.
    unit_s = min(period_s, _USUAL_PERIOD_S)
    # One is patient, as downloads are in most networks. The others are of any kind.
    limits_s = _log_uniform(generator, 0.15 * unit_s, 100 * unit_s, count - 1)
    patient_s = _log_uniform(generator, 50 * unit_s, 2e3 * unit_s)
    limits_s = np.sort(np.append(limits_s, patient_s))
    slack = np.append(_log_uniform(generator, 2, 15, count - 1), _log_uniform(generator, 4, 60))
    flow_s = np.minimum(limits_s / slack / np.where(limits_s < unit_s, 3, 1), 30 * unit_s)
    # The patient one brings over half of the traffic, on average.
    utilisations = load * generator.dirichlet([3.0] * (count - 1) + [3.0 * count])
    fitting = np.minimum(utilisations, _MOST_FLOWS_PER_PERIOD * flow_s / (unit_s * period_s) ** 0.5)
    fitting[-1] += (utilisations - fitting).sum()
    for number in range(count):
        size_mbit, limit_s = float(flow_s[number] * typical_mbps), float(limits_s[number])
        sizes = str(generator.choice(["fixed", "exponential", "lognormal"], p=[0.45, 0.45, 0.1]))
        provider = {"flow_size_mbit": size_mbit, "flow_sizes": sizes}
        if number < count - 1 or generator.random() < 0.85:
            provider |= _sla(generator, limit_s, size_mbit)
        if limit_s < unit_s and generator.random() < 0.5:
            provider["devices"] = 3
        yield provider, fitting[number]


def _sla(generator: Generator, limit_s: float, size_mbit: float) -> dict[str, float]:
    fixed = float(generator.choice([0, 0, 1, 1, 0.3]))
    terms = {"max_delay_s": fixed * limit_s} if fixed else {}
    return terms | ({"min_throughput_mbps": size_mbit / (1 - fixed) / limit_s} if fixed < 1 else {})


def _slices(generator: Generator, count: int) -> list[dict[str, int]]:
    """From the most urgent on. Most have priorities in that order, or none."""
    orders = np.arange(count)[::-1], np.zeros(count), generator.integers(3, size=count)
    priorities = orders[generator.choice(3, p=[0.5, 0.35, 0.15])]
    is_configured, slices = generator.random() < 0.3, []
    for number in range(count):
        slice_ = {"priority": int(priorities[number])}
        slice_["max_flows"] = int(generator.choice([6, 8, 10, 12, 16, 24]))
        if is_configured:
            slice_["min_ratio"] = int(generator.choice([0, 50, 100]) // count)
            slice_["dedicated_ratio"] = min(int(generator.choice([0, 0, 5])), slice_["min_ratio"])
            slice_["max_ratio"] = int(generator.choice([100, 100, 100, 60]))
        slices.append(slice_)
    return slices


def _log_uniform(generator: Generator, low: float, high: float, count: int = 1) -> FloatArray:
    return np.exp(generator.uniform(np.log(low), np.log(high), count))
