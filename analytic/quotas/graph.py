"""Who slows whom under quotas, where every slice may transmit on its cell's whole carrier."""

from functools import lru_cache
from itertools import permutations

import numpy as np

from analytic.allocation.graph import ACTIVITY, PATTERNS, ChannelGraph, spread_edges
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.metrics.zero_interference import zero_interference
from analytic.network import Network
from analytic.quotas.resources import SharedCarriers, shared_carriers
from analytic.radio.rate_kernels import integrated_rate_mbps
from analytic.radio.rate_model import RateModel


@lru_cache(maxsize=16)
def quota_graph(network: Network) -> ChannelGraph:
    """A node for each slice. In a pattern, each cell is idle or uses its whole carrier."""
    resources, slices = shared_carriers(network, None), np.arange(network.num_slices)
    rate_model, claims = resources.rate_model, resources.cells.claims
    # Slices whose users lie alike have the same rates.
    firsts = np.unique(claims["users"], return_index=True)[1]
    alike = firsts[claims["users"]]
    busy = 1.0 * (
        np.random.default_rng(0).random((PATTERNS, len(resources.cells.cells))) < ACTIVITY
    )
    (with_mbps, without_mbps), typical_mbps = np.zeros((2, len(rate_model.overlaps))), 0.0 * slices
    _add_rates(rate_model, firsts, busy, with_mbps, without_mbps, typical_mbps)
    spans = rate_model.channels[["first_overlap", "end_overlap"]][firsts].tolist()
    overlaps = np.concatenate([np.arange(*span) for span in spans])
    slowed = firsts.repeat([end - first for first, end in spans])
    edges, coupling = spread_edges(
        np.array([rate_model.overlaps["channel"][overlaps], slowed], np.int64),
        1 - with_mbps[overlaps] / without_mbps[overlaps],
        claims["cell"],
        alike,
    )
    within, shared = _within_cells(resources)
    return ChannelGraph(
        np.hstack([edges, within]),
        np.append(coupling, shared),
        typical_mbps[alike] / PATTERNS,
        slices,
        zero_interference(network).flow_value.copy(),
        None,
    )


def _within_cells(resources: SharedCarriers) -> tuple[IntArray, FloatArray]:
    """What a lone flow loses to a flow of another slice, under the scenario's own ratios."""
    cells, members = resources.cells.cells, resources.cells.members.astype(np.int64)
    first, count = cells["first_member"], cells["end_member"] - cells["first_member"]
    edges, coupling = [np.zeros((2, 0), np.int64)], [np.zeros(0)]
    for ranks in permutations(range(count.max()), 2):
        source, target = (members[first[count > max(ranks)] + rank] for rank in ranks)
        flows = np.zeros((2, len(members)), np.int64)
        flows[:, target], flows[1, source] = 1, 1
        alone, together = resources.shares(resources.own_decision(), flows)[:, target]
        edges.append(np.array([source, target]))
        coupling.append((alone - together) / alone.clip(1e-300))
    return np.hstack(edges), np.concatenate(coupling)


@kernel
def _add_rates(
    rate_model: RateModel,
    slices: IntArray,
    patterns: FloatArray,
    with_mbps: FloatArray,
    without_mbps: FloatArray,
    typical_mbps: FloatArray,
) -> None:
    for number in range(len(patterns)):
        utilisation = patterns[number]
        for index in slices:
            entry = rate_model.channels[index]
            rate_mbps = integrated_rate_mbps(rate_model, index, utilisation)
            typical_mbps[index] += rate_mbps
            for overlap in range(entry.first_overlap, entry.end_overlap):
                cell = rate_model.overlaps[overlap].channel
                utilisation[cell] = 1 - utilisation[cell]
                other_mbps = integrated_rate_mbps(rate_model, index, utilisation)
                utilisation[cell] = 1 - utilisation[cell]
                with_mbps[overlap] += min(rate_mbps, other_mbps)
                without_mbps[overlap] += max(rate_mbps, other_mbps)
