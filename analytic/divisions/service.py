"""The service rates that a division gives."""

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.divisions.pools import OFF, Division, Pools, ResourcePools, rate_channel
from analytic.radio.rate_kernels import channel_rate_mbps
from analytic.radio.rate_model import RateModel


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
