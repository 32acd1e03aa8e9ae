"""Each cell's pool of channels, the limits on its slices, and the rates that a division gives."""

from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, Index, IntArray, Records, record_type
from analytic.core.errors import InputError
from analytic.core.jit import inlined, kernel
from analytic.network.network import Network
from analytic.network.radio.builder import with_borrowed_rates
from analytic.network.radio.rate_kernels import channel_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.periodic.resources import Pooled

OFF = -1
MAX_BIDS = 1_000_000

# Its entries in `Pools.members`, `Pools.channels` and `Pools.bids`.
POOL = record_type(
    first_member=np.int32,
    end_member=np.int32,
    first_channel=np.int32,
    end_channel=np.int32,
    first_bid=np.int32,
    end_bid=np.int32,
)
# By slice. `users` is the copy of the rates that has its users, in `with_borrowed_rates`.
CLAIM = record_type(pool=np.int32, least=np.int32, most=np.int32, users=np.int32, lends=np.bool_)
# A slice, a channel that it may have, and the place of that pair's score in an action.
BID = record_type(slice=np.int32, channel=np.int32, column=np.int32)


class Pools(NamedTuple):
    """What kernels read. There is a pool for each cell that has a slice, in file order.

    Attributes:
        members: The slices, pool by pool.
        channels: The channels, pool by pool.
        bids: Pool by pool, those for a slice's own channels first, which so win ties.
    """

    pools: Records
    claims: Records
    members: IntArray
    channels: IntArray
    bids: Records


class Division(NamedTuple):
    """An ordered list of channels for each slice, for a batch of states.

    Attributes:
        holder: The slice that lists each channel, or -1 if it is off, shape (states, channels).
        position: The channel's place in that list, from 0, shape (states, channels).
    """

    holder: IntArray
    position: IntArray

    @classmethod
    def empty(cls, states: int, channels: int) -> "Division":
        # Quicker than `np.full` and unpacking, which shows in a single environment's step.
        both = np.empty((2, states, channels), np.int16)
        both.fill(OFF)
        return cls(both[0], both[1])

    def rows(self, rows: IntArray | slice | list[int]) -> "Division":
        return Division(self.holder[rows], self.position[rows])

    def active(self, flows: IntArray) -> BoolArray:
        """The channels that transmit, for `flows` of shape (states, slices)."""
        counts = np.take_along_axis(flows, self.holder.clip(0).astype(np.intp), axis=1)
        return (self.holder != OFF) & (self.position < counts)

    def lengths(self, slices: int) -> IntArray:
        """The channels that each slice lists, shape (states, slices)."""
        places = self.holder + 1 + (slices + 1) * np.arange(len(self.holder))[:, None]
        counts = np.bincount(places.ravel(), minlength=len(places) * (slices + 1))
        return counts.reshape(-1, slices + 1)[:, 1:]


class ResourcePools(Pooled):
    """A network's cells as pools of channels. Get one from `resource_pools`.

    Attributes:
        reslice: Whether a slice may have channels of its cell's other slices.
        rate_model: With the rates of borrowed channels, where they differ from the owner's.
        pool_size: The channels in each slice's pool, shape (slices,).
        bids: `Pools.bids` in the order of an action's scores.
    """

    def __init__(self, network: Network, reslice: bool) -> None:
        super().__init__(network)
        self.reslice, slices, owner = reslice, network.scenario.slices, network.slice_of_channel
        pool = self.pool_of_slice
        self.pool_size = np.bincount(pool[owner])[pool]
        reach = self.pool_size if reslice else network.channel_count
        if reach.sum() > MAX_BIDS:
            raise InputError(
                f"{network.scenario.name}: with reslice, its slices and channels make "
                f"{reach.sum():,} pairs, and the limit is {MAX_BIDS:,}. Use fewer slices per cell."
            )
        claims = np.zeros(len(slices), CLAIM)
        claims["pool"], claims["lends"] = pool, reslice
        claims["least"] = [1 if s.min_channels is None else s.min_channels for s in slices]
        claims["most"] = np.minimum([s.max_channels or len(owner) for s in slices], reach)
        for index in np.flatnonzero(claims["least"] > reach)[:1]:
            raise InputError(
                f'slice "{slices[index].name}", min_channels: it needs {claims["least"][index]} '
                f"channels and owns {reach[index]}. Lower the limit, or allow reslice."
            )
        self.rate_model, claims["users"] = with_borrowed_rates(network.scenario, reslice)
        allowed = [
            np.flatnonzero(pool[owner] == pool[index] if reslice else owner == index)
            for index in range(len(slices))
        ]
        self.bids = bids = np.zeros(reach.sum(), BID)
        bids["slice"], bids["channel"] = np.arange(len(slices)).repeat(reach), np.hstack(allowed)
        bids["column"] = np.arange(len(bids))
        is_lent = owner[bids["channel"]] != bids["slice"]
        pools = np.zeros(len(self.cell_names), POOL)
        for kind, homes in (
            ("member", pool),
            ("channel", pool[owner]),
            ("bid", pool.repeat(reach)),
        ):
            pools[f"end_{kind}"] = np.bincount(homes).cumsum()
            pools[f"first_{kind}"] = pools[f"end_{kind}"] - np.bincount(homes)
        self.pools = Pools(
            pools,
            claims,
            np.argsort(pool, kind="stable"),
            np.argsort(pool[owner], kind="stable"),
            bids[np.lexsort((is_lent, pool[bids["slice"]]))],
        )

    def members(self, pool: int) -> IntArray:
        entry = self.pools.pools[pool]
        return self.pools.members[entry.first_member : entry.end_member]

    def channels(self, pool: int) -> IntArray:
        entry = self.pools.pools[pool]
        return self.pools.channels[entry.first_channel : entry.end_channel]


@inlined
def rate_channel(rate_model: RateModel, pools: Pools, slice_index: Index, channel: Index) -> Any:
    """The channel of `with_borrowed_rates` that has this one's rates for that slice's users."""
    users = pools.claims[slice_index].users
    is_foreign = users != pools.claims[rate_model.channels[channel].slice].users
    return np.int64(channel) + is_foreign * users * len(pools.channels)


@inlined
def may_have(rate_model: RateModel, pools: Pools, slice_index: Index, channel: Index) -> bool:
    """For a channel of the slice's own pool."""
    return pools.claims[slice_index].lends or rate_model.channels[channel].slice == slice_index


def service_rates(
    resources: ResourcePools, division: Division, flows: IntArray, without_last: bool = False
) -> FloatArray:
    """Flows per second that each slice completes, shape (states, slices).

    Either `division` or `flows` may have one row, which then holds for all.

    Args:
        without_last: Leave out what the n-th channel of a slice with n flows completes.
    """
    rates = np.empty((max(len(flows), len(division.holder)), flows.shape[1]))
    active = np.empty(resources.network.num_channels, bool)
    _fill_rates(
        resources.rate_model, resources.pools, division, flows, int(without_last), active, rates
    )
    return rates


@inlined
def _fill_service(
    rate_model: RateModel,
    pools: Pools,
    holder: IntArray,
    position: IntArray,
    flows: IntArray,
    skipped: int,
    active: BoolArray,
    service: FloatArray,
) -> None:
    for channel, slice_index in enumerate(holder):
        active[channel] = (slice_index != OFF) & (position[channel] < flows[slice_index])
    for slice_index in range(len(service)):
        service[slice_index] = 0.0
    for channel, slice_index in enumerate(holder):
        if active[channel] & (position[channel] + skipped < flows[slice_index]):
            rated = rate_channel(rate_model, pools, slice_index, channel)
            rate_mbps = channel_rate_mbps(rate_model, rated, active)
            service[slice_index] += rate_mbps / rate_model.slices[slice_index].flow_size_mbit


@kernel
def _fill_rates(
    rate_model: RateModel,
    pools: Pools,
    division: Division,
    flows: IntArray,
    skipped: int,
    active: BoolArray,
    rates: FloatArray,
) -> None:
    for row in range(len(rates)):
        own, counts = min(row, len(division.holder) - 1), flows[min(row, len(flows) - 1)]
        holder, position = division.holder[own], division.position[own]
        _fill_service(rate_model, pools, holder, position, counts, skipped, active, rates[row])
