"""Follow only a sample of a slice's small periodic messages, while the others are sure to be fine.

A message is sure to be fine if, at its slice's present share and under full interference, it would
end before it is due and before the next one comes. Those that are skipped count as on time, with
the mean airtime of the sample. They still take the carrier and interfere, in one burst at each
followed message. That keeps the mean rates of other flows, which are not linear in interference.
"""

import numpy as np

from analytic import Network
from analytic.core.arrays import FloatArray, Records, record_type
from analytic.core.intrinsics import uniform
from analytic.core.jit import inlined
from analytic.network.radio.rate_tables import slice_homes
from analytic.queueing.measurements import usual_limit_s
from ranslice_gym.periodic import dynamics as figure
from ranslice_gym.sim.setup import FlowModel

# A usual burst is at most this share of any other slice's flow, which it then delays as they would.
_BURST_SHARE, _LONGEST_STRIDE = 0.05, 64
# The followed messages that the mean airtime runs over. Until there are as many, none is skipped.
_REMEMBERED = 8

# By cell. Its sampled slice follows one in about `stride`, which is 0 if it has no such slice.
SAMPLE = record_type(
    **dict.fromkeys(("slice", "stride", "followed"), np.int64),
    **dict.fromkeys(("size_mbit", "latency_s", "limit_s", "gap_s", "burst_end_s"), np.float64),
    # The messages before the slice's next arrival, and those since the last burst.
    to_skip=np.int64,
    skipped=np.int64,
    # A message's time on the whole carrier: the mean, and the longest under full interference.
    airtime_s=np.float64,
    slowest_s=np.float64,
    # What a message would get of the carrier at present, or 0 if it is not sure to be fine.
    safe_share=np.float64,
)


def first_samples(network: Network, model: FlowModel, latencies_s: FloatArray) -> Records:
    if model.every_message is not False:
        return np.zeros(0, SAMPLE)
    homes, samples = slice_homes(network.scenario), np.zeros(len(network.scenario.cells), SAMPLE)
    names, cells = np.array([p.name for p, _ in homes]), np.array([cell for _, cell in homes])
    sizes_mbit, limits_s = network.flow_size_mbit, usual_limit_s(network) - latencies_s
    for index, (provider, cell) in enumerate(homes):
        if provider.devices and model.of(provider).flow_sizes == "fixed":
            is_other, size = (names != provider.name) | (cells == cell), sizes_mbit[index]
            is_other[index] = False
            most = min(_BURST_SHARE * min(sizes_mbit[is_other], default=0) / size, _LONGEST_STRIDE)
            if most >= 2:
                fields = ["slice", "stride", "size_mbit", "latency_s", "limit_s"]
                samples[fields][cell] = index, most, size, latencies_s[index], limits_s[index]
    return samples


@inlined
def plan_skipping(sample: np.record, queue: np.record, flows: int) -> None:
    """As a message comes. A fixed stride would lock onto some devices, or a neighbour's bursts."""
    if sample.safe_share and not flows:
        sample.to_skip = int(sample.stride * (0.5 + uniform(queue.gap_stream, queue.drawn)))
        queue.gap_share = sample.to_skip + 1


@inlined
def note_followed(
    sample: np.record, queue: np.record, now_s: float, rate_mbps: float, least_mbps: float
) -> None:
    """For a message that has just been let in, and has scheduled the next one to follow."""
    sample.followed += 1
    airtime_s = sample.size_mbit / rate_mbps
    sample.airtime_s += (airtime_s - sample.airtime_s) / min(sample.followed, _REMEMBERED)
    sample.slowest_s = max(sample.slowest_s, sample.size_mbit / least_mbps)
    sample.gap_s = (queue.next_arrival_s - now_s) / (sample.to_skip + 1)
    if sample.to_skip:
        # Not the mean airtime: messages last longest just when a neighbour has flows to harm.
        burst_s = (sample.skipped + 1) * airtime_s / sample.safe_share
        sample.burst_end_s = max(sample.burst_end_s, now_s) + burst_s
        sample.skipped, sample.to_skip = 0, sample.to_skip if sample.gap_s < np.inf else 0


@inlined
def stops_skipping(sample: np.record, queue: np.record, share: float) -> bool:
    """Take note of what a message would get. If that is not safe, the very next one is followed."""
    is_safe = sample.slowest_s < share * min(sample.limit_s, sample.gap_s)
    sample.safe_share = share * (is_safe and sample.followed >= max(queue.devices, _REMEMBERED))
    if stops := sample.to_skip > 0 and not sample.safe_share:
        queue.next_arrival_s -= sample.to_skip * sample.gap_s
        sample.to_skip = 0
    return stops


@inlined
def count_skipped(
    sample: np.record, queue: np.record, now_s: float, figures: FloatArray, seconds_at: FloatArray
) -> None:
    """Add the messages up to now to a period's `figures`, and to the slice's `seconds_at`."""
    count = max(sample.to_skip - int((queue.next_arrival_s - now_s) / sample.gap_s), 0)
    sample.to_skip, sample.skipped = sample.to_skip - count, sample.skipped + count
    queue.drawn += count
    index, busy_s = sample.slice, count * sample.airtime_s / sample.safe_share
    for row in (figure.ARRIVED, figure.ENDED):
        figures[row, index] += count
    for row in (figure.OFFERED, figure.ADMITTED, figure.SERVED):
        figures[row, index] += count * sample.size_mbit
    figures[figure.DELAY, index] += busy_s + count * sample.latency_s
    figures[figure.BUSY, index] += busy_s
    figures[figure.CHANNEL_USE, index] += count * sample.airtime_s
    seconds_at[0] -= busy_s
    seconds_at[1] += busy_s
