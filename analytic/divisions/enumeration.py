"""Every division of a small network."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import permutations

import numpy as np

from analytic.divisions.pools import Division, ResourcePools


@lru_cache(maxsize=32)
def division_count(resources: ResourcePools) -> int:
    return math.prod(_pool_count(resources, pool) for pool in range(len(resources.cell_names)))


@lru_cache(maxsize=4)
def every_division(resources: ResourcePools) -> Division:
    """Those with more channels on come first, and so win ties."""
    whole = Division.empty(1, resources.network.num_channels)
    for pool in range(len(resources.cell_names)):
        members, channels = resources.members(pool).tolist(), resources.channels(pool)
        options = sorted(
            _lists(resources, members, channels.tolist()), key=lambda lists: -sum(map(len, lists))
        )
        own = Division.empty(len(options), resources.network.num_channels)
        for row, lists in enumerate(options):
            for slice_index, listed in zip(members, lists, strict=True):
                own.holder[row, list(listed)] = slice_index
                own.position[row, list(listed)] = range(len(listed))
        pairs = zip(whole, own, strict=True)
        whole = Division(*(np.maximum(a[:, None], b).reshape(-1, b.shape[1]) for a, b in pairs))
    return whole


def _lengths(resources: ResourcePools, slice_index: int) -> range:
    """A list is never used beyond the slice's buffer, nor at all without traffic."""
    claim, network = resources.pools.claims[slice_index], resources.network
    usable = network.max_flows[slice_index] * (network.arrival_rate[slice_index] > 0)
    return range(claim.least, max(claim.least, min(claim.most, usable)) + 1)


def _lists(
    resources: ResourcePools, members: list[int], vacant: list[int]
) -> Iterator[tuple[tuple[int, ...], ...]]:
    if not members:
        yield ()
        return
    owner, (first, *others) = resources.network.slice_of_channel, members
    allowed = [channel for channel in vacant if resources.reslice or owner[channel] == first]
    spare = len(vacant) - resources.pools.claims["least"][others].sum()
    for length in _lengths(resources, first):
        for listed in permutations(allowed, length) if length <= spare else ():
            for rest in _lists(resources, others, [c for c in vacant if c not in listed]):
                yield listed, *rest


def _pool_count(resources: ResourcePools, pool: int) -> int:
    members, size = resources.members(pool).tolist(), len(resources.channels(pool))
    if not resources.reslice:
        owned = resources.network.channel_count.tolist()
        return math.prod(
            sum(math.perm(owned[s], n) for n in _lengths(resources, s)) for s in members
        )
    # The ways for the lengths to add up to each total. Each lines up that many of the channels.
    ways = np.ones(1, object)
    for slice_index in members:
        lengths = _lengths(resources, slice_index)
        ways = np.convolve(ways, np.array([0] * lengths.start + [1] * len(lengths), object))
        ways = ways[: size + 1]
    return sum(int(count) * math.perm(size, total) for total, count in enumerate(ways))
