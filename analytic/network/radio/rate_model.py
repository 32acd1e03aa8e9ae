"""The flat arrays that kernels read: channels, their overlaps, and what sets their rates."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from analytic.core.arrays import FloatArray, Records, record_type

# The points that a rate on demand takes at a time.
POINT_BLOCK = 96

# Indices are unsigned where they can be, which spares kernels the test for a negative one.
SLICE = record_type(
    first_channel=np.uint32,
    end_channel=np.int32,
    max_flows=np.int32,
    group=np.int32,
    flow_size_mbit=np.float64,
    clear_rate_mbps=np.float64,
    # A location's rate is `mbps_per_nat` times log(1 + `sinr_efficiency` SINR), or times the
    # link curve's nats.
    mbps_per_nat=np.float64,
    sinr_efficiency=np.float64,
    noise_to_signal=np.float64,
    # Its link curve in `RateModel.curve`. Both are 0 where rates follow Shannon's formula.
    first_knot=np.uint32,
    end_knot=np.uint32,
    # Whether rates on demand add up the curve's ramps in SIMD, rather than search it.
    adds_ramps=np.uint32,
    # In `RateModel.points`: `point_count` weights, then as many relative losses.
    first_point=np.int64,
    point_count=np.int64,
    # Also there: the background interference at those points, and each cell's share of it.
    first_background_gain=np.int64,
    first_background_share=np.int64,
    first_location=np.int64,
    end_location=np.int64,
    # `CoverageMap.gain_exponent`. If it is 0, the locations are the points, with their gains.
    gain_exponent=np.float64,
)
CHANNEL = record_type(
    slice=np.uint32,
    first_overlap=np.uint32,
    end_overlap=np.int32,
    # Start of this channel's table in `RateModel.rates_mbps`, or -1 if it has none.
    first_rate=np.int32,
    # Its entries in `RateModel.background`. It has none unless it has background interference.
    first_background=np.uint32,
    end_background=np.int32,
)
OVERLAP = record_type(
    channel=np.uint32,
    # Start of the interfering cell's relative gains in `RateModel.points`.
    first_gain=np.int32,
    # Power that the other channel sends into this one's band, over this channel's own.
    relative_power=np.float64,
    # The coverage map's label for the interfering cell, as seen from this channel's own.
    link=np.complex128,
    # The same pair of channels in the other one's list.
    mirror=np.uint32,
)
# A channel on a band, its cell, and the part of the band that it covers.
BACKGROUND_OVERLAP = record_type(channel=np.uint16, cell=np.uint16, overlap=np.float32)
# A location of users, and the share of them that it and all before it hold.
LOCATION = record_type(point_m=np.complex128, relative_loss=np.float64, cumulative=np.float64)
# A point of a link curve, and the slope that follows it. Cut the curve's range into even steps, one
# for each point: the k-th step begins after the point that the k-th `search_from` names.
KNOT = record_type(log_sinr=np.float64, nats=np.float64, slope=np.float64, search_from=np.int64)


class RateModel(NamedTuple):
    """All that does not depend on the loads. Channels are numbered slice by slice, in file order.

    A channel's table has a rate per pattern of active interferers: bit k is its k-th overlap.
    """

    slices: Records
    channels: Records
    overlaps: Records
    rates_mbps: FloatArray
    points: FloatArray
    locations: Records
    background: Records
    curve: Records


ARRAY_TYPES: tuple[DTypeLike, ...]
ARRAY_TYPES = SLICE, CHANNEL, OVERLAP, float, np.float32, LOCATION, BACKGROUND_OVERLAP, KNOT
