"""Each cell's pool of channels, the limits on its slices, and the rates that a division gives."""

from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, Index, IntArray, Records, record_type
from analytic.core.errors import InputError
from analytic.core.jit import inlined, kernel, passed_whole
from analytic.network.network import Network
from analytic.network.radio.builder import with_borrowed_rates
from analytic.network.radio.rate_kernels import channel_rate_mbps
from analytic.network.radio.rate_model import RateModel
from analytic.periodic.resources import Resources

OFF = -1
_MAX_BIDS = 1_000_000

# Its entries in `Pools.members`, `Pools.channels` and `Pools.bids`.
_POOL = record_type(
    first_member=np.int32,
    end_member=np.int32,
    first_channel=np.int32,
    end_channel=np.int32,
    first_bid=np.int32,
    end_bid=np.int32,
)
# By slice. `users` is the copy of the rates that has its users, in `with_borrowed_rates`.
_CLAIM = record_type(pool=np.int32, least=np.int32, most=np.int32, users=np.int32, lends=np.bool_)
# A slice, a channel that it may have, and the place of that pair's score in an action.
_BID = record_type(slice=np.int32, channel=np.int32, column=np.int32)


@passed_whole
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


class ResourcePools(Resources[Division]):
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
        if reach.sum() > _MAX_BIDS:
            raise InputError(
                f"{network.scenario.name}: with reslice, its slices and channels make "
                f"{reach.sum():,} pairs, and the limit is {_MAX_BIDS:,}. Use fewer slices per cell."
            )
        claims = np.zeros(len(slices), _CLAIM)
        claims["pool"], claims["lends"] = pool, reslice
        claims["least"] = [1 if s.min_channels is None else s.min_channels for s in slices]
        claims["most"] = np.minimum([s.max_channels or len(owner) for s in slices], reach)
        if (is_short := claims["least"] > reach).any():
            index = is_short.argmax()
            raise InputError(
                f'slice "{slices[index].name}", min_channels: it needs {claims["least"][index]} '
                f"channels and owns {reach[index]}. Lower the limit, or allow reslice."
            )
        self.settings, busiest = {"reslice": reslice}, np.minimum(network.max_flows, claims["most"])
        self.fastest_rates = busiest * network.clear_rate_mbps / network.flow_size_mbit
        self.rate_model, claims["users"] = with_borrowed_rates(network.scenario, reslice)
        allowed = [
            np.flatnonzero(pool[owner] == pool[index] if reslice else owner == index)
            for index in range(len(slices))
        ]
        self.bids = bids = np.zeros(reach.sum(), _BID)
        bids["slice"], bids["channel"] = np.arange(len(slices)).repeat(reach), np.hstack(allowed)
        bids["column"] = np.arange(len(bids))
        is_lent = owner[bids["channel"]] != bids["slice"]
        pools = np.zeros(len(self.cell_names), _POOL)
        homes_of = {"member": pool, "channel": pool[owner], "bid": pool.repeat(reach)}
        for kind, homes in homes_of.items():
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

    def service_rates(self, decision: Division, flows: IntArray, skipped: int = 0) -> FloatArray:
        """Either `decision` or `flows` may have one row, which then holds for all.

        Args:
            skipped: Leave out what this many of each slice's last flows complete.
        """
        rates = np.zeros((max(len(flows), len(decision.holder)), flows.shape[1]))
        active = np.empty(self.network.num_channels, bool)
        _add_rates(self.rate_model, self.pools, decision, flows, skipped, active, rates)
        return rates


@inlined
def rate_channel(rate_model: RateModel, pools: Pools, slice_index: Index, channel: Index) -> int:
    """The channel of `with_borrowed_rates` that has this one's rates for that slice's users."""
    users = pools.claims[slice_index].users
    is_foreign = users != pools.claims[rate_model.channels[channel].slice].users
    return int(np.int64(channel) + (users * len(pools.channels) if is_foreign else 0))


@inlined
def may_have(rate_model: RateModel, pools: Pools, slice_index: Index, channel: Index) -> bool:
    """For a channel of the slice's own pool."""
    return pools.claims[slice_index].lends or rate_model.channels[channel].slice == slice_index


@kernel
def _add_rates(
    rate_model: RateModel,
    pools: Pools,
    division: Division,
    flows: IntArray,
    skipped: int,
    active: BoolArray,
    rates: FloatArray,
) -> None:
    for row in range(len(rates)):
        listed, counts = min(row, len(division.holder) - 1), flows[min(row, len(flows) - 1)]
        holder, position, service = division.holder[listed], division.position[listed], rates[row]
        for channel, index in enumerate(holder):
            active[channel] = (index != OFF) & (position[channel] < counts[index])
        for channel, index in enumerate(holder):
            if active[channel] & (position[channel] + skipped < counts[index]):
                rated = rate_channel(rate_model, pools, index, channel)
                rate_mbps = channel_rate_mbps(rate_model, rated, active)
                service[index] += rate_mbps / rate_model.slices[index].flow_size_mbit
