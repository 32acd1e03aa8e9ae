"""Scenarios from cells at sites: hexagonal grids, towns, and the standard 19 sites."""

import math
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import check_choice, check_seed
from analytic.network.layouts import slicing
from analytic.network.scenario.geometry import ComplexArray, as_rows
from analytic.network.scenario.loading import load_scenario
from analytic.network.scenario.schema import Radio
from analytic.network.scenario.spectrum import prb_mhz
from analytic.network.scenario.validation import Scenario

# The paper's, for hexagons.
_WIDTH_MHZ, _POWER_DBM, _GRID_FLOW_SIZE_MBIT = 20, 45, 80
# TR 38.901, table 7.8-1.
NOISE_FIGURE_DB = 9
CARRIER_WIDTH_MHZ = 20
# A file of 2 MB, as in FTP model 1 of TR 36.814.
_FLOW_SIZE_MBIT = 16
_LONE_SITE_SPACING_M = 1_000
_SIXTH_TURN = complex(0.5, math.sqrt(3) / 2)


class SiteType(NamedTuple):
    height_m: float
    power_dbm: float
    min_distance_m: float
    spacing_m: float  # Between sites, from TR 38.901, tables 7.2-1 and 7.2-3.


SITE_TYPES = {
    "uma": SiteType(25, 49, 35, 500),
    "umi": SiteType(10, 44, 10, 200),
    "rma": SiteType(35, 49, 35, 1732),
}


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
    document["providers"] = slicing.new_providers(slices_per_cell, _GRID_FLOW_SIZE_MBIT)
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


def nearest_site_m(sites_m: FloatArray) -> FloatArray:
    """The distance from each site to the next, shape (sites,), from positions (sites, 2)."""
    from scipy.spatial import KDTree

    if len(sites_m) == 1:
        return np.array([float(_LONE_SITE_SPACING_M)])
    return KDTree(sites_m).query(sites_m, k=2)[0][:, 1]


def surroundings(sites_m: FloatArray, reach_m: float) -> dict[str, object]:
    """The `[area]` of all that lies within reach of a site."""
    import shapely

    sites = shapely.MultiPoint(sites_m)
    # A little wider than the reach, so that the ring's chords cut nothing off.
    margin_m = 1.1 * reach_m
    outline = sites.buffer(margin_m, quad_segs=4)
    if not isinstance(outline, shapely.Polygon):
        outline = sites.convex_hull.buffer(margin_m, quad_segs=4)
    ring = shapely.Polygon(outline.exterior).simplify(0.05 * reach_m)
    # Snapping to whole metres this way cannot make the ring cross itself.
    ring = max(shapely.get_parts(shapely.set_precision(ring, 1)), key=lambda part: part.area)
    corners = shapely.get_coordinates(ring.normalize().exterior)[:-1]
    return {"polygon_m": (corners + 0.0).tolist(), "within_m": reach_m}


def evenly_loaded_scenario(
    layout: dict[str, Any],
    slices_per_cell: int,
    channels: int,
    utilisation: float,
    names_slices: bool = False,
) -> Scenario:
    """Split the carrier into equal channels, the same in all cells, and load every cell alike.

    Args:
        layout: A scenario's name, radio, area and cells.
        utilisation: Each slice's traffic over what it carries while every channel is on.
        names_slices: Name each after its cell and its provider, rather than number them.
    """
    names = [cell["name"] for cell in layout["cells"]]
    slots = np.arange(slices_per_cell * channels).reshape(slices_per_cell, channels)
    widths_mhz = [
        prb_mhz(keys["subcarrier_spacing_khz"], keys["prbs"])
        if "prbs" in keys
        else keys["power_bandwidth_mhz"]
        for keys in (layout["radio"] | cell for cell in layout["cells"])
    ]
    widths_mhz = [math.floor(1e3 * mhz / slots.size + 1e-6) / 1e3 for mhz in widths_mhz]
    providers = slicing.new_providers(slices_per_cell, _FLOW_SIZE_MBIT)
    document = layout | {
        "format_version": 2,
        "providers": providers,
        "slices": [
            slice_ | ({"name": f"{name}-{slice_['provider']}"} if names_slices else {})
            for index, name in enumerate(names)
            for slice_ in slicing.cell_slices(name, index, slots, widths_mhz[index])
        ],
    }
    capacities = slicing.capacities(load_scenario(document))
    for provider, capacity in zip(providers, capacities, strict=True):
        provider |= slicing.loads_at(utilisation * capacity.sum())
        provider["cell_shares"] = slicing.cell_shares(layout, capacity)
    return load_scenario(document)


def town_scenario(
    cells: int,
    *,
    seed: int = 0,
    slices_per_cell: int = 1,
    channels: int = 3,
    utilisation: float = 0.6,
    propagation: str = "uma",
    name: str | None = None,
) -> Scenario:
    """Make an irregular town of sectored sites, with unequal powers, heights, azimuths and tilts.

    Args:
        cells: The number of cells (sectors), from 1 to 1,000. Sites are as dense at any size.
        seed: Fixes the sites.
        slices_per_cell: Slices in each cell. Each has its own service provider.
        channels: Channels per slice. All the channels of a cell share 20 MHz equally.
        utilisation: Each cell's traffic over what it carries while every channel is on.
        propagation: The model of 3GPP TR 38.901: "uma" (urban macro), "umi" (urban micro) or "rma"
            (rural macro), with sites about 500, 200 or 1,732 m apart.
        name: The scenario's name. By default "town-" and the number of cells.

    Returns:
        The scenario. `save_scenario` writes it to a file.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> from analytic import town_scenario
        >>> town_scenario(3, seed=1).name
        'town-3'
    """
    slicing.check_slicing(cells, slices_per_cell, channels, utilisation)
    check_choice("propagation", propagation, SITE_TYPES)
    check_seed(seed)
    layout = town_layout(cells, seed, propagation) | ({"name": name} if name else {})
    return evenly_loaded_scenario(layout, slices_per_cell, channels, utilisation)


def standard_scenario(
    propagation: str = "uma",
    *,
    slices_per_cell: int = 1,
    channels: int = 4,
    utilisation: float = 0.4,
) -> Scenario:
    """Make the calibration layout of 3GPP TR 38.901, section 7.8.1: 19 sites, 57 sectors, 6 GHz.

    The layout wraps around, so that every cell has a full set of neighbours. Finding its coverage
    takes some seconds.

    Args:
        propagation: "uma" (urban macro) or "umi" (urban micro), with sites 500 or 200 m apart.
        slices_per_cell: Slices in each cell. Each has its own service provider.
        channels: Channels per slice. All the channels of a cell share 20 MHz equally.
        utilisation: Each cell's traffic over what it carries while every channel is on.

    Returns:
        The scenario. `save_scenario` writes it to a file.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> from analytic import standard_scenario
        >>> len(standard_scenario("umi").cells)  # doctest: +SKIP
        57
    """
    check_choice("propagation", propagation, ("uma", "umi"))
    slicing.check_slicing(57, slices_per_cell, channels, utilisation)
    layout = standard_layout(propagation)
    return evenly_loaded_scenario(layout, slices_per_cell, channels, utilisation)


def town_layout(cells: int, seed: int, propagation: str) -> dict[str, Any]:
    """The name, radio, area and cells of `town_scenario`."""
    entries = town_cells(cells, seed, propagation)
    sites_m = np.unique([[cell["x_m"], cell["y_m"]] for cell in entries], axis=0)
    return {
        "name": f"town-{cells}",
        "radio": _radio(propagation, carrier_mhz=2100),
        "area": surroundings(sites_m, round(0.7 * SITE_TYPES[propagation].spacing_m)),
        "cells": entries,
    }


def standard_layout(propagation: str) -> dict[str, Any]:
    """The name, radio, area and cells of `standard_scenario`."""
    import shapely

    site_type = SITE_TYPES[propagation]
    sites = site_type.spacing_m * _grid(19)
    corners = site_type.spacing_m / math.sqrt(3) * 1j * _SIXTH_TURN ** np.arange(6)
    hexagons = [shapely.Polygon(_pairs(site + corners)) for site in sites]
    outline = shapely.get_coordinates(shapely.union_all(hexagons, grid_size=0.01).normalize())
    period = site_type.spacing_m * (3 + 2 * _SIXTH_TURN)
    cells = [
        {
            "name": f"site{number}-{sector}",
            "x_m": x_m,
            "y_m": y_m,
            "power_dbm": site_type.power_dbm,
            "height_m": site_type.height_m,
            "azimuth_deg": azimuth_deg,
            "downtilt_deg": 12,
            "beamwidth_deg": 65,
            "vertical_beamwidth_deg": 65,
            "antenna_gain_dbi": 8,
            "vertical_elements": 10,
        }
        for number, (x_m, y_m) in enumerate(_pairs(sites).tolist(), 1)
        # Each sector faces the middle of a side of its site's hexagon, and so the next site.
        for sector, azimuth_deg in enumerate((30, 150, 270), 1)
    ]
    return {
        "name": f"{propagation}-57",
        "radio": _radio(propagation, carrier_mhz=6000) | {"building_floors": [4, 8]},
        "area": {
            "polygon_m": (outline[:-1] + 0.0).tolist(),
            "wrap_around_m": _pairs(period * _SIXTH_TURN ** np.arange(2)).tolist(),
        },
        "cells": cells,
    }


def town_cells(cells: int, seed: int, propagation: str) -> list[dict[str, Any]]:
    """Sites shaken off a hexagonal grid, with a ragged edge. One in five has two sectors."""
    generator, site_type = np.random.default_rng(seed), SITE_TYPES[propagation]
    grid = _grid(cells + 6)
    grid = grid[np.argsort(np.abs(grid) + generator.uniform(0, 1.2, len(grid)))]
    entries: list[dict[str, Any]] = []
    for number, point in enumerate(grid, 1):
        shake = 0.35 * math.sqrt(generator.random()) * np.exp(2j * np.pi * generator.random())
        site = site_type.spacing_m * (point + shake)
        height_m = round(site_type.height_m * generator.uniform(0.75, 1.4))
        power_dbm = site_type.power_dbm - int(generator.choice([0, 3, 3, 6]))
        first_azimuth_deg = generator.uniform(0, 360)
        sectors = min(2 if generator.random() < 0.2 else 3, cells - len(entries))
        azimuths_deg = first_azimuth_deg + 120 * np.arange(sectors)
        azimuths_deg = 5 * np.round((azimuths_deg + generator.uniform(-20, 20, sectors)) / 5) % 360
        edge_deg = math.degrees(math.atan2(height_m, site_type.spacing_m / 2))
        entries += [
            {
                "name": f"site{number}-{sector}",
                "x_m": round(site.real),
                "y_m": round(site.imag),
                "power_dbm": power_dbm,
                "height_m": height_m,
                "azimuth_deg": azimuth_deg,
                "downtilt_deg": round(edge_deg + generator.uniform(0, 4)),
                "beamwidth_deg": 65,
                "vertical_beamwidth_deg": 10,
                "antenna_gain_dbi": 17,
            }
            for sector, azimuth_deg in enumerate(sorted(azimuths_deg.tolist()), 1)
        ]
        if len(entries) == cells:
            break
    return entries


def _radio(propagation: str, carrier_mhz: float) -> dict[str, object]:
    return {
        "propagation": propagation,
        "carrier_mhz": carrier_mhz,
        "noise_rise_db": NOISE_FIGURE_DB,
        "power_bandwidth_mhz": CARRIER_WIDTH_MHZ,
        "min_distance_m": SITE_TYPES[propagation].min_distance_m,
    }


def _grid(sites: int) -> ComplexArray:
    """The points of a hexagonal grid of unit spacing nearest to the origin, as x + iy."""
    return np.array([east + north_east * _SIXTH_TURN for east, north_east in spiral(sites)])


def _pairs(points_m: ComplexArray) -> FloatArray:
    return as_rows(points_m).round(2) + 0.0
