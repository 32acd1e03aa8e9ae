"""The division with the largest weighted sum of service rates, at given flow counts."""

from typing import NamedTuple

import numpy as np

from analytic.control.divisions import OFF, Division, Pools, may_have, rate_channel
from analytic.control.resources import ResourcePools
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, inner, kernel
from analytic.network.radio.rate_kernels import (
    channel_rate_mbps,
    new_rows,
    running_rate_mbps,
    start_row,
    trial_rate_mbps,
    update_row,
)
from analytic.network.radio.rate_model import RateModel

MAX_ENUMERATED = 2_000
_MAX_SWEEPS = 20
# A move must gain this share of the best channel's worth, or rounding could make it circle.
_LEAST_GAIN = 1e-5


def heaviest_division(resources: ResourcePools, flows: IntArray, weights: FloatArray) -> Division:
    """Every division is tried where they are few. Else each cell in turn improves its own.

    `flows` and `weights` have shape (states, slices). The channels that no flow needs yet are
    listed as the scenario lists them.
    """
    if resources.decision_count > MAX_ENUMERATED:
        return _searched(resources, flows, weights)
    divisions, choices = resources.every_decision, np.zeros(len(flows), np.int64)
    best = np.full(len(flows), -1.0)
    for number in range(len(divisions.holder)):
        sums = (resources.service_rates(divisions.rows([number]), flows) * weights).sum(axis=1)
        choices[sums > best * (1 + 1e-9) + 1e-300] = number
        np.maximum(best, sums, out=best)
    return divisions.rows(choices)


class _Scratch(NamedTuple):
    """`gains` has what each of a pool's channels adds in the hands of each of its slices."""

    active: BoolArray
    rates_mbps: FloatArray
    rows: FloatArray
    gains: FloatArray
    busy: IntArray
    columns: IntArray


def _searched(resources: ResourcePools, flows: IntArray, weights: FloatArray) -> Division:
    network, pools, channels = resources.network, resources.pools, resources.network.num_channels
    stated = resources.own_decision()
    start = resources.deal(stated.lengths(network.num_slices)).rows([0] * len(flows))
    users = np.where(start.active(flows), start.holder, OFF)
    widest = resources.pool_size.max(), np.bincount(resources.pool_of_slice).max()
    scratch = _Scratch(
        np.empty(channels, bool),
        np.empty(channels),
        new_rows(resources.rate_model),
        np.empty(widest),
        np.empty(network.num_slices, np.int64),
        np.empty(channels, np.int16),
    )
    per_mbps = np.ascontiguousarray(weights / network.flow_size_mbit)
    _search(resources.rate_model, pools, flows, per_mbps, users, scratch)
    # The limits are left to the scores: channels in use first, then spare ones where none waits.
    slices, listed = resources.bids["slice"], resources.bids["channel"]
    may_grow = Division(users, users).lengths(network.num_slices) == flows
    spare = np.where(stated.holder[0, listed] == slices, 0.8, 0.4) - 0.3 * listed / channels
    scores = np.where(may_grow[:, slices], spare, spare - 1)
    scores[users[:, listed] == slices] = 1
    return resources.divide_by_scores(np.ascontiguousarray(scores, np.float32))


@kernel
def _search(
    rate_model: RateModel,
    pools: Pools,
    flows: IntArray,
    per_mbps: FloatArray,
    users: IntArray,
    scratch: _Scratch,
) -> None:
    for state in range(len(flows)):
        user, weights, scale = users[state], per_mbps[state], 0.0
        for index, slice_ in enumerate(rate_model.slices[: len(weights)]):
            scale = max(scale, weights[index] * slice_.clear_rate_mbps)
        for channel in range(len(user)):
            scratch.active[channel] = user[channel] != OFF
        for channel in range(len(user)):
            if scratch.active[channel]:
                _start(rate_model, scratch, channel)
        settled, least_gain = 0, _LEAST_GAIN * scale
        for turn in range(_MAX_SWEEPS * len(pools.pools)):
            pool = turn % len(pools.pools)
            _fill_gains(rate_model, pools, pool, flows[state], weights, user, scratch)
            moved = _improve(rate_model, pools, pool, flows[state], least_gain, user, scratch)
            settled = 1 if moved else settled + 1
            if settled == len(pools.pools):
                break


@inner
def _start(rate_model: RateModel, scratch: _Scratch, channel: int) -> None:
    """The harm to a lent channel is taken as that to its owner's users, wherever its own lie."""
    start_row(rate_model, channel, scratch.active, scratch.rows)
    rate_mbps = running_rate_mbps(rate_model, channel, scratch.active, scratch.rows)
    scratch.rates_mbps[channel] = rate_mbps


@inner
def _fill_gains(
    rate_model: RateModel,
    pools: Pools,
    number: int,
    flows: IntArray,
    weights: FloatArray,
    user: IntArray,
    scratch: _Scratch,
) -> None:
    pool, active = pools.pools[number], scratch.active
    members = pools.members[pool.first_member : pool.end_member]
    for row, channel in enumerate(pools.channels[pool.first_channel : pool.end_channel]):
        entry, harm, owner_mbps = rate_model.channels[channel], -1.0, 0.0
        for column, slice_index in enumerate(members):
            scratch.gains[row, column] = -np.inf
            if flows[slice_index] == 0 or not may_have(rate_model, pools, slice_index, channel):
                continue
            if harm < 0:
                owner_mbps, harm = channel_rate_mbps(rate_model, channel, active), 0.0
                active[channel] = not active[channel]
                for overlap in rate_model.overlaps[entry.first_overlap : entry.end_overlap]:
                    other = overlap.channel
                    if active[other]:
                        flipped = trial_rate_mbps(rate_model, overlap, active, scratch.rows)
                        harm += weights[user[other]] * abs(flipped - scratch.rates_mbps[other])
                active[channel] = not active[channel]
            rated = rate_channel(rate_model, pools, slice_index, channel)
            rate_mbps = owner_mbps
            if rated != channel:
                rate_mbps = channel_rate_mbps(rate_model, rated, active)
            scratch.gains[row, column] = weights[slice_index] * rate_mbps - harm


@inner
def _improve(
    rate_model: RateModel,
    pools: Pools,
    number: int,
    flows: IntArray,
    least_gain: float,
    user: IntArray,
    scratch: _Scratch,
) -> bool:
    """Hand channels over and swap them while that gains. Returns whether any changed hands."""
    pool, busy, columns = pools.pools[number], scratch.busy, scratch.columns
    members = pools.members[pool.first_member : pool.end_member]
    channels = pools.channels[pool.first_channel : pool.end_channel]
    spare = len(channels)
    columns[: len(channels)] = OFF
    for column, slice_index in enumerate(members):
        busy[column] = 0
        for row, channel in enumerate(channels):
            if user[channel] == slice_index:
                columns[row], busy[column] = column, busy[column] + 1
        spare -= max(busy[column], pools.claims[slice_index].least)
    is_gaining, moved = True, False
    while is_gaining:
        is_gaining = False
        for row in range(len(channels)):
            for column in range(OFF, len(members)):
                old, needed = columns[row], 0
                if _gain(scratch, row, column) <= _gain(scratch, row, old) + least_gain:
                    continue
                if old != OFF:
                    if busy[old] <= pools.claims[members[old]].least:
                        continue
                    needed -= 1
                if column != OFF:
                    claim = pools.claims[members[column]]
                    if busy[column] >= min(claim.most, flows[members[column]]):
                        continue
                    needed += busy[column] >= claim.least
                if needed <= spare:
                    if old != OFF:
                        busy[old] -= 1
                    if column != OFF:
                        busy[column] += 1
                    columns[row], spare, is_gaining = column, spare - needed, True
            for other in range(row):
                ours, theirs = columns[row], columns[other]
                kept = _gain(scratch, row, ours) + _gain(scratch, other, theirs)
                if _gain(scratch, row, theirs) + _gain(scratch, other, ours) > kept + least_gain:
                    columns[row], columns[other], is_gaining = theirs, ours, True
        moved |= is_gaining
    for row, channel in enumerate(channels):
        user[channel] = OFF if columns[row] == OFF else members[columns[row]]
        if scratch.active[channel] != (columns[row] != OFF):
            _switch_over(rate_model, scratch, channel)
    return moved


@inlined
def _gain(scratch: _Scratch, row: int, column: int) -> float:
    return 0.0 if column == OFF else scratch.gains[row, column]


@inner
def _switch_over(rate_model: RateModel, scratch: _Scratch, channel: int) -> None:
    active, entry = scratch.active, rate_model.channels[channel]
    active[channel] = not active[channel]
    for overlap in rate_model.overlaps[entry.first_overlap : entry.end_overlap]:
        other = overlap.channel
        if active[other]:
            update_row(rate_model, overlap, active, scratch.rows)
            scratch.rates_mbps[other] = running_rate_mbps(rate_model, other, active, scratch.rows)
    if active[channel]:
        _start(rate_model, scratch, channel)
