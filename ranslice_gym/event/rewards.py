"""The named rewards, as tables that a kernel reads, and what a reward of one's own is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from analytic import MethodError, Network, Scenario
from analytic.core.arrays import BoolArray, FloatArray, IntArray, Records, record_type
from analytic.core.jit import inlined, inner, kernel
from analytic.event import exact
from analytic.queueing.state_space import MAX_STATES, count_in_words, total_states

REFERENCES = {
    "isolation": exact.zero_interference_reference,
    "lt": exact.lookup_table_reference,
    "cost": exact.cost_reference,
}

# A slice in one part of the reference chain. The slices of a part are consecutive.
_MEMBER = record_type(slice=np.uint32, stride=np.int32, first_row=np.int64, end_member=np.int64)
_ROW = record_type(value=np.float64, offset=np.float64, saving=np.float64)


@dataclass(frozen=True)
class Transition:
    """One step of `RanSliceEnv`, as a reward function of your own sees it.

    A step lasts until the next event: a flow (one download) arrives, or one ends.

    Attributes:
        network: The radio network.
        dt: The step's duration in seconds.
        flows: Flows in each slice during the step, shape (slices,).
        active: The channels that transmitted, shape (channels,).
        service_rate: Flows per second at which each slice was served, shape (slices,).
        next_flows: Flows in each slice after the event that ended the step, shape (slices,).
        ended_slice: The index of the slice in which a flow ended, if that was the event.
        ended_flow: That flow's number among its slice's flows in this episode, from 0.
        delay_s: That flow's seconds from arrival to end.
        is_late: Whether that is more than its provider's service-level agreement (SLA) allows.
        blocked_slice: The index of the slice that turned a flow away, if that was the event.
        admitted_slice: The index of the slice that took a flow in, if that was the event.

    Example:
        >>> import gymnasium as gym
        >>> from ranslice_gym import Transition
        >>> def flow_seconds(step: Transition) -> float:
        ...     return -step.dt * step.flows.sum()
        >>> env = gym.make("RanSlice-v0", reward=flow_seconds)
        >>> observation, info = env.reset(seed=0)
        >>> env.step(env.action_space.sample())[1] <= 0
        True
    """

    network: Network
    dt: float
    flows: IntArray
    active: BoolArray
    service_rate: FloatArray
    next_flows: IntArray
    ended_slice: int | None = None
    ended_flow: int | None = None
    delay_s: float | None = None
    is_late: bool = False
    blocked_slice: int | None = None
    admitted_slice: int | None = None


RewardFunction = Callable[[Transition], float]


class RewardTables(NamedTuple):
    """`members` has a row per level of load, which ends early at a member whose stride is 0."""

    members: Records
    rows: Records


@lru_cache(maxsize=4)
def reward_tables(levels: tuple[Scenario, ...], name: str) -> RewardTables:
    networks = [Network(scenario) for scenario in levels]
    if name == "lt" and len(levels) > 1:
        states = sum(map(total_states, networks))
        if states > MAX_STATES:
            raise MethodError(
                f'{levels[0].name}: with vary_loads, the reward "lt" needs '
                f"{count_in_words(states)} states, and at most {MAX_STATES:,} can be held. "
                'Use the reward "isolation" instead.'
            )
    members = np.zeros((len(levels), networks[0].num_slices), _MEMBER)
    blocks, first_row = [np.zeros(0, _ROW)], 0
    for level, network in enumerate(networks):
        first = 0
        for slices, strides, *columns in REFERENCES[name](network):
            part = members[level, first : first + len(slices)]
            part["slice"], part["stride"] = slices, strides
            part["first_row"], part["end_member"] = first_row, first + len(slices)
            rows = np.zeros(len(columns[0]), _ROW)
            rows["value"], rows["offset"], rows["saving"] = columns
            blocks.append(rows)
            first, first_row = first + len(slices), first_row + len(rows)
    return RewardTables(members, np.concatenate(blocks).astype(_ROW, copy=False))


def with_level(tables: RewardTables, level: int, one_level: RewardTables) -> RewardTables:
    """New tables, in which `level` is replaced by `one_level`, or added at the end."""
    starts = np.append(tables.members["first_row"][:, 0], [len(tables.rows)] * 2)
    first, end = starts[level : level + 2]
    added, later = one_level.members.copy(), tables.members[level + 1 :].copy()
    added["first_row"] += first
    later["first_row"] += len(one_level.rows) - (end - first)
    members = np.concatenate([tables.members[:level], added, later], dtype=_MEMBER)
    rows = np.concatenate([tables.rows[:first], one_level.rows, tables.rows[end:]], dtype=_ROW)
    return RewardTables(members, rows)


@inlined
def _part_row(members: Records, first: int, flows: IntArray) -> int:
    row = members[first].first_row
    for index in range(first, members[first].end_member):
        row += flows[members[index].slice] * members[index].stride
    return row


@inlined
def reward_rate(
    tables: RewardTables, level: int, flows: IntArray, service_rate: FloatArray
) -> float:
    """Per second: the sum over slices of (h(n) - h(n - e_s)) M_s, plus the state's offset."""
    members, rows = tables.members[level], tables.rows
    rate, first = 0.0, 0
    while first < len(members) and members[first].stride:
        row = _part_row(members, first, flows)
        rate += rows[np.uint32(row)].offset
        for index in range(first, members[first].end_member):
            member = members[index]
            below = row - member.stride * (flows[member.slice] > 0)
            fall = rows[np.uint32(row)].value - rows[np.uint32(below)].value
            rate += fall * service_rate[member.slice]
        first = members[first].end_member
    return rate


@inner
def _value_and_saving(tables: RewardTables, level: int, flows: IntArray) -> tuple[float, float]:
    """h(n), and J^ref - c(n).

    `reward_rate` stands in for the expected fall of h, which is known only under Poisson arrivals
    and exponential sizes. Other traffic is paid the saving and the actual fall instead.
    """
    members = tables.members[level]
    value, saving, first = 0.0, 0.0, 0
    while first < len(members) and members[first].stride:
        row = tables.rows[_part_row(members, first, flows)]
        value, saving, first = value + row.value, saving + row.saving, members[first].end_member
    return value, saving


@inlined
def reward_terms(
    tables: RewardTables,
    level: int,
    is_markov: bool,
    flows: IntArray,
    service_rate: FloatArray,
    non_markovian: bool | None,
) -> tuple[float, float]:
    """The `paid_value` of the state during a step, and the reward per second."""
    if non_markovian is not None and not is_markov:
        return _value_and_saving(tables, level, flows)
    return 0.0, reward_rate(tables, level, flows, service_rate)


@inlined
def paid_value(
    tables: RewardTables, level: int, is_markov: bool, flows: IntArray, non_markovian: bool | None
) -> float:
    """h(n) where a step earns its actual fall, and else 0."""
    if non_markovian is not None and not is_markov:
        return _value_and_saving(tables, level, flows)[0]
    return 0.0


@kernel
def fill_slice_rewards(
    alone: RewardTables,
    per_second: bool,
    clocks: Records,
    flows: IntArray,
    service_rate: FloatArray,
    next_flows: IntArray,
    rewards: FloatArray,
) -> None:
    """`alone` has a level for each slice at each level of load."""
    for env in range(len(rewards)):
        clock, before, after = clocks[env], flows[env], next_flows[env]
        is_markov, dt_s = (True, 1.0) if per_second else (clock.is_markov, clock.dt_s)
        for index in range(len(before)):
            level = clock.level * len(before) + index
            value, rate = reward_terms(alone, level, is_markov, before, service_rate[env], True)
            fall = value - paid_value(alone, level, is_markov, after, True)
            rewards[env, index] = rate * dt_s + fall


@kernel
def fill_reward_rates(
    tables: RewardTables, levels: IntArray, flows: IntArray, service: FloatArray, rates: FloatArray
) -> None:
    for row in range(len(flows)):
        rates[row] = reward_rate(tables, levels[row], flows[row], service[row])
