"""Carriers under quotas, as solvers, searches and graph networks see them."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import permutations

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.event.graph import ACTIVITY, PATTERNS, ChannelGraph, spread_edges
from analytic.network.network import Network, carriers, channel_width_mhz
from analytic.network.radio.rate_kernels import channel_rates_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.periodic.resources import Resources
from analytic.queueing.single_queue import zero_interference
from analytic.quota.carriers import (
    FINEST_STEP,
    MAXIMUM,
    RULE_FIELDS,
    Quotas,
    Rounding,
    carrier_cells,
    carrier_shares,
    grid,
    lone_cell,
    overlaps_of,
    own_quotas,
    service_rates,
    settled,
)

# The shares that are compared to find one cell's distinct quotas: about a second's work.
_MOST_COMPARED, _MOST_REQUESTS = 8_000_000, 250_000
# What stands for a PRB in a carrier of channels.
_PRB_MHZ = 0.18


class SharedCarriers(Resources[Quotas]):
    """Get one from `shared_carriers`. With no step, a ratio may be below a dedicated one.

    Attributes:
        rate_model: Each slice has one channel in it, its cell's whole carrier.
        carrier_mhz: The width of that carrier, by slice.
        own_share: The part of it that each slice's own channels take.
    """

    decision_type, simpler_policy, work_per_rate = Quotas, "best-static", 40

    def __init__(self, network: Network, ratio_step: float | None, paused_prbs: int = 0) -> None:
        super().__init__(network)
        (self.rate_model, cells), (home, carrier_mhz) = carrier_cells(network), carriers(network)
        self.cells = cells._replace(claims=(claims := cells.claims.copy()))
        self._prbs = np.where(claims["prbs"] > 0, claims["prbs"], carrier_mhz[home] / _PRB_MHZ)
        claims["paused"] = self.percent_for(paused_prbs) / 100
        if not ratio_step:
            # An operator's ratios are no update, and nothing differs from NaN by a margin.
            claims["minimum"] = np.nan
        floors = claims["dedicated"] * (claims["slot_s"] == 0) * bool(ratio_step)
        self.rounding = Rounding(float(ratio_step or FINEST_STEP), floors)
        self.settings = {"ratio_step": self.rounding.step, "paused_prbs": paused_prbs}
        self.decisions_in_words = f"sets of quotas at a ratio_step of {self.rounding.step:g}"
        self.fastest_rates = self.rate_model.slices["clear_rate_mbps"] / network.flow_size_mbit
        self.carrier_mhz, self._own_quotas = carrier_mhz[home], own_quotas(network)
        self.own_share = network.channel_count * channel_width_mhz(network) / self.carrier_mhz

    def percent_for(self, prbs: int) -> FloatArray:
        """The least whole percent that has so many PRBs, by slice."""
        return np.ceil(100 * prbs / self._prbs - 1e-9).clip(0, 100)

    def ratios(self, quotas: Quotas) -> FloatArray:
        """The fractions that hold, as `settled` gives them."""
        return settled(self.cells, self.rounding, quotas.actions())

    def shares(self, quotas: Quotas, flows: IntArray) -> FloatArray:
        return carrier_shares(self.cells, self.ratios(quotas), flows)

    def after(self, decisions: Quotas) -> "SharedCarriers":
        if not (self.cells.claims["slot_s"] * self.cells.claims["dedicated"]).any():
            return self
        later = SharedCarriers(self.network, self.rounding.step, int(self.settings["paused_prbs"]))
        later.cells.claims["dedicated"] = self.ratios(decisions)[:, -1].min(axis=0)
        return later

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

    @cached_property
    def decision_count(self) -> int:
        """Where it would take long to find those with one effect, they are all counted."""
        levels, pools = math.ceil(100 / self.rounding.step - 1e-9) + 1, self._pools()
        requests = [levels ** (2 * len(members)) for members in pools]
        compared = (
            count * len(members) * math.prod(self._flow_counts(members))
            for count, members in zip(requests, pools, strict=True)
        )
        if len(pools) > 16 or max(requests) > _MOST_REQUESTS or max(compared) > _MOST_COMPARED:
            return math.prod(requests)
        return math.prod(len(self._requests(members, fixed=False)) for members in pools)

    @cached_property
    def every_decision(self) -> Quotas:
        return self._every_quota(fixed=False)

    def every_fixed_decision(self) -> Quotas:
        return self._every_quota(fixed=True)

    def groups(self, decision: Quotas | None) -> Sequence[IntArray]:
        labels = self.rate_model.slices["group"]
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def most_served(self, decision: Quotas) -> IntArray:
        return self.network.max_flows

    def extra_width(self, decision: Quotas, flows: IntArray, probability: FloatArray) -> FloatArray:
        used_mhz = probability @ self.shares(decision, flows) * self.carrier_mhz
        return used_mhz / channel_width_mhz(self.network) - probability @ flows

    def held(self, decision: Quotas) -> FloatArray:
        held_mhz = self.ratios(decision)[0, MAXIMUM] * self.carrier_mhz
        return held_mhz / channel_width_mhz(self.network)

    def _pools(self) -> list[IntArray]:
        return [np.flatnonzero(self.pool_of_slice == pool) for pool in range(len(self.cell_names))]

    def _flow_counts(self, members: IntArray) -> list[int]:
        """How many counts each of these slices can have."""
        network = self.network
        return np.where(network.arrival_rate > 0, network.max_flows + 1, 1)[members].tolist()

    def _requests(self, members: IntArray, fixed: bool) -> FloatArray:
        claims = self.cells.claims[members]
        columns = *(claims[name] for name in RULE_FIELDS), self.rounding.floors[members]
        kinds = zip(*(each.tolist() for each in columns), self._flow_counts(members), strict=True)
        requests, can_be_fixed = _distinct(tuple(kinds), self.rounding.step)
        return requests[can_be_fixed] if fixed else requests

    def _every_quota(self, fixed: bool) -> Quotas:
        """The loosest come first."""
        whole = np.zeros((1, self.network.num_slices, 2))
        for members in self._pools():
            requests = self._requests(members, fixed)
            whole = whole.repeat(len(requests), axis=0)
            whole[:, members] = np.tile(requests, (len(whole) // len(requests), 1, 1))
        return Quotas(whole[..., 0].copy(), whole[..., 1].copy())


@lru_cache(maxsize=64)
def _distinct(slices: tuple[tuple[float, ...], ...], step: float) -> tuple[FloatArray, BoolArray]:
    """A cell's distinct requests, shape (requests, slices, 2), and those with no maximum of 0.

    Args:
        slices: Each one's `RULE_FIELDS`, floor and number of flow counts.
    """
    *columns, floors, counts = map(np.array, zip(*slices, strict=True))
    cell, levels = lone_cell(*columns), grid(step)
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


shared_carriers = lru_cache(maxsize=32)(SharedCarriers)


@lru_cache(maxsize=16)
def quota_graph(network: Network) -> ChannelGraph:
    """A node for each slice. In a pattern, each cell is idle or uses its whole carrier."""
    resources, slices = shared_carriers(network, None), np.arange(network.num_slices)
    rate_model, claims = resources.rate_model, resources.cells.claims
    # Slices whose users lie alike have the same rates.
    firsts = np.unique(claims["users"], return_index=True)[1]
    alike = firsts[claims["users"]]
    busy = np.random.default_rng(0).random((PATTERNS, len(resources.cells.cells))) < ACTIVITY
    edges, coupling, typical_mbps = [], [], np.zeros(len(slices))
    for index in firsts:
        neighbours, lost, typical_mbps[index] = _interference(rate_model, index, busy)
        edges.append([neighbours, np.full(len(neighbours), index)])
        coupling.append(lost)
    across, lost = spread_edges(np.hstack(edges), np.hstack(coupling), claims["cell"], alike)
    within, shared = _within_cells(resources)
    edge_index, lost = np.hstack([across, within]), np.append(lost, shared)
    flow_value = zero_interference(network).flow_value.copy()
    return ChannelGraph(edge_index, lost, typical_mbps[alike], slices, flow_value)


def _interference(
    rate_model: RateModel, index: int, busy: BoolArray
) -> tuple[IntArray, FloatArray, float]:
    """A slice's neighbouring cells, the share of its rate that each takes, and its typical rate."""
    neighbours = overlaps_of(rate_model, index)["channel"]
    # Each pattern as it is, and then with one neighbour after another switched over.
    switched = np.append(-1, neighbours)[:, None] == np.arange(busy.shape[1])
    patterns = (busy[:, None] ^ switched).reshape(-1, busy.shape[1])
    rates_mbps = channel_rates_mbps(rate_model, np.array([index]), patterns).reshape(len(busy), -1)
    with_mbps = np.minimum(rates_mbps[:, :1], rates_mbps).sum(axis=0)
    without_mbps = np.maximum(rates_mbps[:, :1], rates_mbps).sum(axis=0)
    return neighbours, (1 - with_mbps / without_mbps)[1:], with_mbps[0] / len(busy)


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
