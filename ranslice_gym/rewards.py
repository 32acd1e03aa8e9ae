"""The named rewards, as tables that a kernel reads, and what a reward of one's own is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic import reference
from analytic.arrays import BoolArray, FloatArray, IntArray, Records, record_type
from analytic.compiled import inlined, kernel
from analytic.network import Network
from analytic.scenario import Scenario

REFERENCES = {
    "isolation": reference.zero_interference_reference,
    "lt": reference.lookup_table_reference,
    "cost": reference.cost_reference,
}

# A slice in one part of the reference chain. The slices of a part are consecutive.
_MEMBER = record_type(slice=np.int64, stride=np.int64, first_row=np.int64, end_member=np.int64)
_ROW = record_type(value=np.float64, offset=np.float64)


@dataclass(frozen=True)
class Transition:
    """One step, as a reward function sees it.

    Attributes:
        network: The network.
        dt: The step's duration in seconds.
        flows: Flows in each slice during the step, shape (slices,).
        active: The channels that were on, shape (channels,).
        service_rate: Flows per second at which each slice was served, shape (slices,).
        next_flows: Flows in each slice after the event that ended the step.
    """

    network: Network
    dt: float
    flows: IntArray
    active: BoolArray
    service_rate: FloatArray
    next_flows: IntArray


RewardFunction = Callable[[Transition], float]


class RewardTables(NamedTuple):
    members: Records
    rows: Records


@lru_cache(maxsize=4)
def reward_tables(scenario: Scenario, name: str) -> RewardTables:
    parts = REFERENCES[name](Network(scenario))
    members = np.zeros(sum(map(len, parts.slices)), _MEMBER)
    rows = np.zeros(sum(map(len, parts.values)), _ROW)
    first_member = first_row = 0
    for slices, strides, values, offsets in zip(*parts, strict=True):
        own = members[first_member : first_member + len(slices)]
        own["slice"], own["stride"] = slices, strides
        own["first_row"], own["end_member"] = first_row, first_member + len(slices)
        rows["value"][first_row : first_row + len(values)] = values
        rows["offset"][first_row : first_row + len(values)] = offsets
        first_member, first_row = first_member + len(slices), first_row + len(values)
    return RewardTables(members, rows)


@inlined
def reward_rate(tables: RewardTables, flows: IntArray, service_rate: FloatArray) -> float:
    """Per second: the sum over slices of (h(n) - h(n - e_s)) M_s, plus the state's offset."""
    members, rows = tables.members, tables.rows
    rate, first = 0.0, 0
    while first < len(members):
        row, end = members[first].first_row, members[first].end_member
        for index in range(first, end):
            row += flows[members[index].slice] * members[index].stride
        rate += rows[row].offset
        for index in range(first, end):
            member = members[index]
            below = row - member.stride * (flows[member.slice] > 0)
            saved = rows[row].value - rows[below].value
            rate += saved * service_rate[member.slice]
        first = end
    return rate


def reward_rates(tables: RewardTables, flows: IntArray, service_rate: FloatArray) -> FloatArray:
    """`reward_rate` for a batch: both arrays have shape (states, slices)."""
    rates = np.empty(len(flows))
    _fill_reward_rates(tables, flows, service_rate, rates)
    return rates


@kernel
def _fill_reward_rates(
    tables: RewardTables, flows: IntArray, service_rate: FloatArray, rates: FloatArray
) -> None:
    for row in range(len(flows)):
        rates[row] = reward_rate(tables, flows[row], service_rate[row])
