"""Scenarios on hexagonal grids of any size."""

import math
from typing import Any

import numpy as np

from analytic.core.arrays import IntArray
from analytic.core.errors import check_choice, check_count, check_seed
from analytic.network.layouts import slicing
from analytic.network.scenario.loading import load_scenario
from analytic.network.scenario.schema import MAX_CELLS, Radio
from analytic.network.scenario.validation import Scenario

_WIDTH_MHZ, _POWER_DBM, _FLOW_SIZE_MBIT = 20, 45, 80


def hexagonal_scenario(
    cells: int,
    *,
    slices_per_cell: int = 1,
    channels: int = 3,
    reuse: str = "full",
    utilisation: float = 0.8,
    seed: int | None = None,
    name: str | None = None,
) -> Scenario:
    """Make a scenario on a hexagonal grid that fills ring by ring, with the paper's radio.

    Args:
        cells: The number of cells, from 1 to 1,000. Whole rings are 7, 19, 37 and so on.
        slices_per_cell: Slices in each cell. Each has its own service provider.
        channels: Channels of 20 MHz per slice. A slice holds twice as many flows.
        reuse: The frequency reuse. "full" gives all cells the same channels. "fractional" makes one
            of each slice's channels its own: no adjacent cell has it.
        utilisation: Offered traffic over what the slices can carry while every channel is on.
        seed: If given, each cell deals its channels to its slices at random, and cells get random
            shares of the traffic. By default all cells are alike.
        name: The scenario's name. By default "hex-" and the number of cells.

    Returns:
        The scenario. `save_scenario` writes it to a file.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> from analytic import hexagonal_scenario
        >>> len(hexagonal_scenario(7, slices_per_cell=2).slices)
        14
    """
    check_count("cells", cells, 1, MAX_CELLS)
    slicing.check_slicing(cells, slices_per_cell, channels, utilisation)
    check_choice("reuse", reuse, ("full", "fractional"))
    if seed is not None:
        check_seed(seed)
    generator = None if seed is None else np.random.default_rng(seed)
    document: dict[str, Any] = {"name": name or f"hex-{cells}", "cells": [], "slices": []}
    spacing_m = math.sqrt(3) * Radio().cell_radius_m
    for number, (east, north_east) in enumerate(spiral(cells), 1):
        x_m, y_m = spacing_m * (east + north_east / 2), spacing_m * north_east * math.sqrt(3) / 2
        cell = {"name": f"cell{number}", "x_m": round(x_m, 3), "y_m": round(y_m, 3)}
        document["cells"].append(cell | {"power_dbm": _POWER_DBM})
        slots = _frequency_slots(slices_per_cell, channels, reuse, (east - north_east) % 3)
        if generator is not None:
            slots = np.sort(generator.permutation(slots.ravel()).reshape(slots.shape))
        document["slices"] += slicing.cell_slices(f"cell{number}", number - 1, slots, _WIDTH_MHZ)
    document["providers"] = slicing.new_providers(slices_per_cell, _FLOW_SIZE_MBIT)
    if generator is not None:
        names = [cell["name"] for cell in document["cells"]]
        for provider in document["providers"]:
            shares = generator.dirichlet(np.full(cells, 10)).round(8).tolist()
            provider["cell_shares"] = dict(zip(names, shares, strict=True))
    capacities = slicing.capacities(load_scenario(document)).sum(axis=1)
    for provider, capacity in zip(document["providers"], capacities, strict=True):
        provider |= slicing.loads_at(utilisation * capacity)
    return load_scenario(document)


def spiral(cells: int) -> list[tuple[int, int]]:
    """Grid steps east and north-east, nearest to the origin first, then anticlockwise."""
    reach = math.isqrt(cells) + 1
    steps = [(a, b) for a in range(-reach, reach + 1) for b in range(-reach, reach + 1)]

    def order(step: tuple[int, int]) -> tuple[int, float]:
        a, b = step
        return a * a + a * b + b * b, math.atan2(b * math.sqrt(3), 2 * a + b) % math.tau

    return sorted(steps, key=order)[:cells]


def _frequency_slots(slices: int, channels: int, reuse: str, colour: int) -> IntArray:
    """Slots of one channel's width, a row per slice. Adjacent cells differ in colour."""
    if reuse == "full":
        return np.arange(slices * channels).reshape(slices, channels)
    first_slice = np.append(np.arange(channels - 1), channels - 1 + colour)
    return first_slice + (channels + 2) * np.arange(slices)[:, None]
