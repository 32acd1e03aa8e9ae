"""From cells at sites to a whole scenario: the area around them, and traffic that loads each."""

import math
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray
from analytic.layouts.slicing import cell_slices, loads_at, new_providers
from analytic.network import Network, saturated_rates
from analytic.radio.coverage import coverage_map
from analytic.scenario.loading import load_scenario
from analytic.scenario.validation import Scenario

# TR 38.901, table 7.8-1.
NOISE_FIGURE_DB = 9
CARRIER_WIDTH_MHZ = 20
# A file of 2 MB, as in FTP model 1 of TR 36.814.
_FLOW_SIZE_MBIT = 16
LONE_SITE_SPACING_M = 1_000
_REACH_LIMITS_M = (200, 5_000)


class SiteType(NamedTuple):
    """What a base station is like where a propagation model applies."""

    height_m: float
    power_dbm: float
    min_distance_m: float


SITE_TYPES = {
    "uma": SiteType(25, 49, 35),
    "umi": SiteType(10, 44, 10),
    "rma": SiteType(35, 49, 35),
}


def nearest_site_m(sites_m: FloatArray) -> FloatArray:
    """The distance from each site to the next, shape (sites,), from positions (sites, 2)."""
    from scipy.spatial import KDTree

    if len(sites_m) == 1:
        return np.array([float(LONE_SITE_SPACING_M)])
    return KDTree(sites_m).query(sites_m, k=2)[0][:, 1]


def usual_reach_m(spacings_m: FloatArray) -> float:
    """How far users are from a site, given each cell's distance to the next site."""
    # A high quantile, so that clusters of small cells do not shrink the macro cells. The corner
    # of a hexagonal cell is 0.58 spacings from its site.
    return float(f"{np.clip(0.6 * np.quantile(spacings_m, 0.8), *_REACH_LIMITS_M):.2g}")


def surroundings(sites_m: FloatArray, reach_m: float) -> dict[str, Any]:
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
    width_mhz = math.floor(1e3 * layout["radio"]["power_bandwidth_mhz"] / slots.size + 1e-6) / 1e3
    document: dict[str, Any] = layout | {
        "format_version": 2,
        "providers": new_providers(slices_per_cell, _FLOW_SIZE_MBIT),
        "slices": [
            slice_ | ({"name": f"{name}-{slice_['provider']}"} if names_slices else {})
            for index, name in enumerate(names)
            for slice_ in cell_slices(name, index, slots, width_mhz)
        ],
    }
    network = Network(document)
    serves = coverage_map(network.scenario).cell_shares(network.scenario.providers[0]) > 0
    capacities = np.where(serves, saturated_rates(network).reshape(len(names), -1).T, 0)
    for provider, capacity in zip(document["providers"], capacities, strict=True):
        shares = [float(f"{share:.4g}") for share in capacity / capacity.sum()]
        provider |= loads_at(utilisation * capacity.sum())
        provider["cell_shares"] = dict(zip(names, shares, strict=True))
    return load_scenario(document)
