"""An endless stream of networks for the quota task, with random services, SLAs and loads."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.layouts.hexagonal import hexagonal_scenario
from analytic.layouts.random_layouts import crowded_centre, random_hexagons, random_town
from analytic.layouts.services import (
    Service,
    cell_capacities_mbps,
    with_services,
    without_empty_cells,
)
from analytic.scenario.validation import Scenario

# A coverage map is costly, so each layout gets this many mixes of services.
_MIXES_PER_LAYOUT = 8
_MOST_CELLS = 24
# More flows than this in a cell and period would only slow the simulation.
_MOST_FLOWS_PER_PERIOD = 2.0


def random_quota_scenarios(generator: np.random.Generator, period_s: float) -> Iterator[Scenario]:
    """Towns, hexagons, crowded centres and a few lone cells. Limits span 0.15 to 2,000 periods."""
    while True:
        layouts = [random_town(generator, 3), random_hexagons(generator, 2), _few_cells(generator)]
        layouts += [random_town(generator, 3)]
        layouts += [crowded_centre(generator)] if generator.random() < 0.5 else []
        measured = [_measured(own, generator) for own in layouts]
        for _ in range(_MIXES_PER_LAYOUT):
            for layout, capacities_mbps in measured:
                yield _with_random_services(layout, capacities_mbps, generator, period_s)


def _few_cells(generator: np.random.Generator) -> dict[str, Any]:
    layout = hexagonal_scenario(int(generator.choice([1, 1, 2, 3, 4])), channels=1).to_mapping()
    layout["radio"]["noise_rise_db"] = float(generator.choice([0, 15, 30]))
    return layout


def _measured(
    layout: dict[str, Any], generator: np.random.Generator
) -> tuple[dict[str, Any], FloatArray]:
    radio = {key: value for key, value in layout["radio"].items() if key != "power_bandwidth_mhz"}
    radio["prbs"] = int(generator.choice([50, 106, 106, 273]))
    if curve := str(generator.choice(["nr", "nr", "lte", ""])):
        radio = {key: value for key, value in radio.items() if not key.endswith("_efficiency")}
        radio["link_curve"] = curve
    cells = layout["cells"][:_MOST_CELLS] if "area" not in layout else layout["cells"]
    layout = without_empty_cells(layout | {"radio": radio, "cells": cells})
    return layout, cell_capacities_mbps(layout)


def _with_random_services(
    layout: dict[str, Any],
    capacities_mbps: FloatArray,
    generator: np.random.Generator,
    period_s: float,
) -> Scenario:
    """Two to five services in every cell, at 45% to 115% of what it carries while all transmit."""
    count, typical_mbps = int(generator.choice([2, 3, 3, 4, 5])), np.median(capacities_mbps)
    # One is patient, as downloads are in most networks. The others are of any kind.
    limits_s = period_s * np.sort(
        np.append(_log_uniform(generator, 0.15, 100, count - 1), _log_uniform(generator, 20, 2e3))
    )
    tightness = _log_uniform(generator, 1.5, 25, count) * np.where(limits_s < period_s, 3, 1)
    flow_s = np.minimum(limits_s / tightness, 30 * period_s)
    utilisations = generator.uniform(0.45, 1.15) * generator.dirichlet(np.full(count, 3.0))
    fitting = np.minimum(utilisations, _MOST_FLOWS_PER_PERIOD * flow_s / period_s)
    fitting[-1] += (utilisations - fitting).sum()
    spread, cells, services = generator.choice([0.05, 0.2, 0.35]), len(capacities_mbps), []
    for number, slice_ in enumerate(_slices(generator, count)):
        size_mbit, limit_s = float(flow_s[number] * typical_mbps), float(limits_s[number])
        sizes = generator.choice(["fixed", "exponential", "lognormal"], p=[0.45, 0.45, 0.1])
        provider = {
            "name": f"service{number}",
            "flow_size_mbit": size_mbit,
            "flow_sizes": str(sizes),
        }
        if number < count - 1 or generator.random() < 0.85:
            provider |= _sla(generator, limit_s, size_mbit)
        if limit_s < period_s and generator.random() < 0.5:
            provider["devices"] = 3
        unevenness = generator.lognormal(-(spread**2) / 2, spread, cells)
        flows_per_s = unevenness * fitting[number] * capacities_mbps / size_mbit
        services.append(Service(provider, slice_, flows_per_s))
    fidelity = "averaged" if generator.random() < (0.5 if cells < 8 else 0.15) else "flow"
    return with_services(layout | {"fidelity": fidelity}, services)


def _sla(generator: np.random.Generator, limit_s: float, size_mbit: float) -> dict[str, float]:
    fixed = float(generator.choice([0, 0, 1, 1, 0.3]))
    terms = {"max_delay_s": fixed * limit_s} if fixed else {}
    return terms | ({"min_throughput_mbps": size_mbit / (1 - fixed) / limit_s} if fixed < 1 else {})


def _slices(generator: np.random.Generator, count: int) -> list[dict[str, Any]]:
    """From the most urgent on. Most have priorities in that order, or none."""
    orders = np.arange(count)[::-1], np.zeros(count), generator.integers(3, size=count)
    priorities = orders[generator.choice(3, p=[0.5, 0.35, 0.15])]
    is_configured, slices = generator.random() < 0.3, []
    for number in range(count):
        own = {"priority": int(priorities[number])}
        own["max_flows"] = int(generator.choice([4, 6, 8, 10, 16, 24]))
        if is_configured:
            own["min_ratio"] = int(generator.choice([0, 50, 100]) // count)
            own["dedicated_ratio"] = min(int(generator.choice([0, 0, 5])), own["min_ratio"])
            own["max_ratio"] = int(generator.choice([100, 100, 100, 60]))
        slices.append(own)
    return slices


def _log_uniform(
    generator: np.random.Generator, low: float, high: float, count: int = 1
) -> FloatArray:
    return np.exp(generator.uniform(np.log(low), np.log(high), count))
