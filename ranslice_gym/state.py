"""What the simulator remembers, for many independent copies of one network."""

from typing import NamedTuple

import numpy as np

from analytic.arrays import BoolArray, FloatArray, IntArray, Records, record_type
from analytic.network import Network

# What ends a step.
ARRIVAL, COMPLETION, HORIZON = range(3)
# A channel's rate after its flow or one of its interferers has changed.
STALE = -1.0

CLOCK = record_type(
    now_s=np.float64,
    horizon_s=np.float64,
    idle=np.bool_,
    # The coming event, which `events.allocate` finds and `events.advance` carries out.
    dt_s=np.float64,
    event=np.int32,
    event_slice=np.int32,
    event_channel=np.int32,
)
QUEUE = record_type(
    arrival_rate=np.float64,
    next_arrival_s=np.float64,
    # Flow number k of a slice takes the k-th draw of each stream, whatever the policy does.
    gap_stream=np.uint64,
    size_stream=np.uint64,
    drawn=np.int64,
    # The waiting flows: a ring of `max_flows` slots in `State.slots`, oldest first.
    first_slot=np.int32,
    head=np.int32,
    waiting=np.int32,
)
FLOW = record_type(remaining_mbit=np.float64, arrived_s=np.float64)


class State(NamedTuple):
    """Every array has the copy as its first axis.

    Attributes:
        clocks: One record per copy.
        queues: One record per slice.
        flows: The number of flows in each slice.
        occupied: The channels that carry a flow.
        chosen: The channels that the last action switched on.
        rates_mbps: The rate of each occupied channel.
        service_rate: Flows per second at which each slice is served.
        slots: The flow on each channel, followed by the slices' rings of waiting flows.
    """

    clocks: Records
    queues: Records
    flows: IntArray
    occupied: BoolArray
    chosen: BoolArray
    rates_mbps: FloatArray
    service_rate: FloatArray
    slots: Records


def new_state(network: Network, copies: int, horizon_s: float, idle: bool) -> State:
    by_slice, by_channel = (copies, network.num_slices), (copies, network.num_channels)
    state = State(
        clocks=np.zeros(copies, CLOCK),
        queues=np.zeros(by_slice, QUEUE),
        flows=np.zeros(by_slice, np.int64),
        occupied=np.zeros(by_channel, bool),
        chosen=np.zeros(by_channel, bool),
        rates_mbps=np.zeros(by_channel),
        service_rate=np.zeros(by_slice),
        slots=np.zeros((copies, network.num_channels + network.max_flows.sum()), FLOW),
    )
    state.clocks["horizon_s"] = horizon_s
    state.clocks["idle"] = idle
    state.queues["arrival_rate"] = network.arrival_rate
    state.queues["first_slot"] = network.num_channels + network.max_flows.cumsum() - network.max_flows
    return state
