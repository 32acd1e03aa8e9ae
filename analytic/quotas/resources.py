"""Carriers under quotas, as solvers and searches see them."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.markov.state_space import count_in_words
from analytic.network import Network, carriers, channel_width_mhz
from analytic.quotas.cells import carrier_cells
from analytic.quotas.enumeration import every_quota, quota_count
from analytic.quotas.ratios import FINEST_STEP, MAXIMUM, Quotas, Rounding, own_quotas, settled
from analytic.quotas.service import service_rates
from analytic.quotas.sharing import carrier_shares
from analytic.resources import Resources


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
