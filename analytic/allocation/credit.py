"""What each channel adds to a weighted sum of service rates, while the others stay as they are."""

from typing import NamedTuple

import numpy as np

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.radio.flip_kernels import flipped_rates_mbps
from analytic.radio.rate_kernels import channel_rate_mbps
from analytic.radio.rate_model import RateModel


class Credit(NamedTuple):
    """What each channel adds to the reward per second, as `ChannelGraph.credit` returns it.

    Each array has shape (states, channels), and covers a channel whether it is on or not. All are 0
    in a slice with no flow.

    Attributes:
        service_rate: The flows per second that the channel serves while it is on.
        gain: That rate times its slice's weight.
        harm: The weighted service that its interference takes from the active channels that it
            overlaps.
    """

    service_rate: FloatArray
    gain: FloatArray
    harm: FloatArray


def channel_credit(
    rate_model: RateModel, flows: IntArray, active: BoolArray, weights: FloatArray
) -> Credit:
    """`flows` and `weights` have shape (states, slices), and `active` (states, channels)."""
    credit = Credit(*np.zeros((3, *active.shape)))
    wanted = (flows > 0).take(rate_model.channels["slice"], axis=1)
    per_mbps = np.ascontiguousarray(weights / rate_model.slices["flow_size_mbit"])
    _fill_credit(rate_model, active, wanted, per_mbps, credit, np.empty(active.shape[1]))
    return credit


@kernel
def _fill_credit(
    rate_model: RateModel,
    active: BoolArray,
    wanted: BoolArray,
    per_mbps: FloatArray,
    credit: Credit,
    flipped_mbps: FloatArray,
) -> None:
    for state in range(len(active)):
        on, asked = active[state], wanted[state]
        for channel, entry in enumerate(rate_model.channels):
            if not asked[channel]:
                continue
            weight, rate_mbps = (
                per_mbps[state, entry.slice],
                channel_rate_mbps(rate_model, channel, on),
            )
            credit.service_rate[state, channel] = (
                rate_mbps / rate_model.slices[entry.slice].flow_size_mbit
            )
            credit.gain[state, channel] = weight * rate_mbps
            if on[channel]:
                flipped_rates_mbps(rate_model, channel, on, asked, flipped_mbps)
                for index in range(entry.end_overlap - entry.first_overlap):
                    other = rate_model.overlaps[entry.first_overlap + index].channel
                    if asked[other]:
                        credit.harm[state, other] += weight * abs(flipped_mbps[index] - rate_mbps)
