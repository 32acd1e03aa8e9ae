"""Carriers under quotas, as solvers, searches and graph networks see them."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.event.graph import ACTIVITY, PATTERNS, ChannelGraph, spread_edges
from analytic.network.network import Network, carriers, channel_width_mhz
from analytic.network.radio.rate_kernels import integrated_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.periodic.resources import Resources
from analytic.queueing.single_queue import zero_interference
from analytic.queueing.state_space import count_in_words
from analytic.quota.carriers import (
    FINEST_STEP,
    MAXIMUM,
    Cells,
    Quotas,
    Rounding,
    carrier_cells,
    grid,
    lone_cell,
    own_quotas,
    settled,
)
from analytic.quota.sharing import carrier_shares, service_rates

# The shares that are compared to find one cell's distinct quotas: about a second's work.
_MOST_COMPARED, _MOST_REQUESTS = 8_000_000, 250_000


class CellQuotas(NamedTuple):
    """`requests` has shape (quotas, members, 2). In a fixed one, no maximum is 0."""

    members: IntArray
    requests: FloatArray
    can_be_fixed: np.ndarray


def quota_count(network: Network, cells: Cells, rounding: Rounding) -> int:
    """Where it would take long to find those with one effect, they are all counted."""
    levels, found = math.ceil(100 / rounding.step - 1e-9) + 1, []
    groups = _members(cells)
    for members in groups:
        requests = levels ** (2 * len(members))
        compared = requests * len(members) * math.prod(_counts(network, members))
        found.append((requests, requests <= _MOST_REQUESTS and compared <= _MOST_COMPARED))
    if not all(is_quick for _, is_quick in found) or len(groups) > 16:
        return math.prod(requests for requests, _ in found)
    return math.prod(len(own.requests) for own in _by_cell(network, cells, rounding))


def every_quota(network: Network, cells: Cells, rounding: Rounding, fixed: bool) -> Quotas:
    """The loosest come first."""
    whole = np.zeros((1, network.num_slices, 2))
    for members, requests, can_be_fixed in _by_cell(network, cells, rounding):
        own = requests[can_be_fixed] if fixed else requests
        whole = whole.repeat(len(own), axis=0)
        whole[:, members] = np.tile(own, (len(whole) // len(own), 1, 1))
    return Quotas(whole[..., 0].copy(), whole[..., 1].copy())


def _members(cells: Cells) -> list[IntArray]:
    homes = cells.claims["cell"]
    return [np.flatnonzero(homes == cell) for cell in np.unique(homes)]


def _counts(network: Network, members: IntArray) -> list[int]:
    return (1 + network.max_flows[members] * (network.arrival_rate[members] > 0)).tolist()


def _by_cell(network: Network, cells: Cells, rounding: Rounding) -> list[CellQuotas]:
    found = []
    for members in _members(cells):
        claims = cells.claims[members]
        columns = claims["priority"], claims["dedicated"], rounding.floors[members]
        kinds = zip(*(own.tolist() for own in columns), _counts(network, members), strict=True)
        found.append(CellQuotas(members, *_distinct(tuple(kinds), rounding.step)))
    return found


@lru_cache(maxsize=64)
def _distinct(
    slices: tuple[tuple[int, float, float, int], ...], step: float
) -> tuple[FloatArray, np.ndarray]:
    """For one cell. Each slice has its priority, dedicated share, floor and number of counts."""
    priorities, dedicated, floors, counts = map(np.array, zip(*slices, strict=True))
    cell, levels = lone_cell(priorities, dedicated), grid(step)
    choices = np.indices((len(levels),) * (2 * len(slices))).reshape(len(slices), 2, -1).T
    quotas = Quotas(levels[choices[:, 0]], levels[::-1][choices[:, 1]])
    ratios = settled(cell, Rounding(step, floors), quotas.actions())
    rows = _first_of_each(ratios.reshape(len(ratios), -1))
    states = np.indices(counts.tolist()).reshape(len(counts), -1).T
    flows = np.tile(states, (len(rows), 1))
    shares = carrier_shares(cell, ratios[rows].repeat(len(states), axis=0), flows)
    rows = rows[_first_of_each(shares.reshape(len(rows), -1))]
    can_be_fixed = (ratios[rows, MAXIMUM] > 0).all(axis=1)
    return np.stack(quotas.rows(rows), axis=-1), can_be_fixed


def _first_of_each(rows: FloatArray) -> IntArray:
    first: dict[bytes, int] = {}
    for number, row in enumerate(np.rint(rows * 1e9).astype(np.int32)):
        first.setdefault(row.tobytes(), number)
    return np.array(list(first.values()))


class SharedCarriers(Resources):
    """Get one from `shared_carriers`.

    Attributes:
        rate_model: Each slice has one channel in it, its cell's whole carrier.
        carrier_mhz: The width of that carrier, by slice.
        own_share: The part of it that each slice's own channels take.
    """

    decision_type, simpler_policy, work_per_rate = Quotas, "best-static", 40

    def __init__(self, network: Network, ratio_step: float | None) -> None:
        super().__init__(network)
        self.rate_model, self.cells = carrier_cells(network)
        floors, (home, carrier_mhz) = self.cells.claims["dedicated"].copy(), carriers(network)
        self.rounding = Rounding(float(ratio_step or FINEST_STEP), floors * bool(ratio_step))
        self.carrier_mhz, self._own_quotas = carrier_mhz[home], own_quotas(network)
        self.own_share = network.channel_count * channel_width_mhz(network) / self.carrier_mhz

    def ratios(self, quotas: Quotas) -> FloatArray:
        """The fractions that hold, shape (states, 2, slices)."""
        return settled(self.cells, self.rounding, quotas.actions())

    def shares(self, quotas: Quotas, flows: IntArray) -> FloatArray:
        return carrier_shares(self.cells, self.ratios(quotas), flows)

    @property
    def fastest_rates(self) -> FloatArray:
        return self.rate_model.slices["clear_rate_mbps"] / self.network.flow_size_mbit

    @property
    def settings(self) -> dict[str, Any]:
        return {"ratio_step": self.rounding.step}

    def own_decision(self) -> Quotas:
        return self._own_quotas

    def work_per_flow(self, is_located: bool) -> float:
        neighbours = len(self.cells.neighbours) / len(self.cell_names)
        if is_located:
            return 1 + neighbours / 20
        points = self.rate_model.slices["point_count"].mean() / 100
        per_point = (8 if len(self.rate_model.curve) else 1) + neighbours / 20
        return float(1 + (1 + neighbours / 2) * points * per_point / 3)

    def service_rates(self, decision: Quotas, flows: IntArray) -> FloatArray:
        return service_rates(self.rate_model, self.cells, self.shares(decision, flows))

    def scores(self, decisions: Quotas) -> FloatArray:
        return decisions.actions()

    def decision_count(self) -> int:
        return quota_count(self.network, self.cells, self.rounding)

    def in_words(self, count: int) -> str:
        return f"{count_in_words(count)} sets of quotas at a ratio_step of {self.rounding.step:g}"

    def every_decision(self) -> Quotas:
        return self._every_quota

    def every_fixed_decision(self) -> Quotas:
        return every_quota(self.network, self.cells, self.rounding, fixed=True)

    def groups(self, decision: Quotas | None) -> Sequence[IntArray]:
        labels = self.rate_model.slices["group"]
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def most_served(self, decision: Quotas) -> IntArray:
        return self.network.max_flows

    def extra_width(self, decision: Quotas, flows: IntArray, probability: FloatArray) -> FloatArray:
        used_mhz = probability @ self.shares(decision, flows) * self.carrier_mhz
        return used_mhz / channel_width_mhz(self.network) - probability @ flows

    def held(self, decision: Quotas) -> FloatArray:
        return (
            self.ratios(decision)[0, MAXIMUM] * self.carrier_mhz / channel_width_mhz(self.network)
        )

    @cached_property
    def _every_quota(self) -> Quotas:
        return every_quota(self.network, self.cells, self.rounding, fixed=False)


@lru_cache(maxsize=32)
def shared_carriers(network: Network, ratio_step: float | None) -> SharedCarriers:
    """With no step, ratios hold as they are asked for, even below a dedicated one."""
    return SharedCarriers(network, ratio_step)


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
