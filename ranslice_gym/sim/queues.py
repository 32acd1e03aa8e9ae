"""What happens to a flow in its slice's queue, in any task."""

from typing import Any

import numpy as np

from analytic.core.arrays import Index
from analytic.core.jit import inlined
from analytic.radio.rate_model import RateModel
from ranslice_gym.sim.arrivals import draw_size_mbit, flow_location
from ranslice_gym.sim.state import State


@inlined
def rejoin_line(
    rate_model: RateModel, state: State, env: int, slice_index: Index, channel: Index
) -> None:
    """The channel's flow waits again, in order of arrival, with the bits that it has left."""
    size, queue = rate_model.slices[slice_index].max_flows, state.queues[env, slice_index]
    flow, ring = state.slots[env, channel], state.slots[env, queue.first_slot :]
    queue.head = slot = _wrap(np.int64(queue.head) + size - 1, size)
    for _ in range(np.int64(queue.waiting)):
        following = _wrap(slot + 1, size)
        if ring[following].arrived_s >= flow.arrived_s:
            break
        ring[slot] = ring[following]
        slot = following
    ring[slot] = flow
    queue.waiting += 1


@inlined
def leave_line(
    rate_model: RateModel, state: State, env: int, slice_index: Index, channel: Index
) -> None:
    """The oldest waiting flow takes the channel."""
    queue = state.queues[env, slice_index]
    state.slots[env, channel] = state.slots[env, queue.first_slot + queue.head]
    queue.head = _wrap(queue.head + 1, rate_model.slices[slice_index].max_flows)
    queue.waiting -= 1


@inlined
def waiting_flow(
    rate_model: RateModel, state: State, env: int, slice_index: Index, rank: Index
) -> Any:
    size, queue = rate_model.slices[slice_index].max_flows, state.queues[env, slice_index]
    return state.slots[env, queue.first_slot + _wrap(np.int64(queue.head) + rank, size)]


@inlined
def admit(
    rate_model: RateModel, state: State, env: int, slice_index: Index, non_markovian: bool | None
) -> None:
    """The slice's next flow joins the end of the line, unless the slice is full."""
    size, queue = rate_model.slices[slice_index].max_flows, state.queues[env, slice_index]
    queue.last_size_mbit = draw_size_mbit(rate_model, state, env, slice_index, non_markovian)
    if state.flows[env, slice_index] < size:
        flow = waiting_flow(rate_model, state, env, slice_index, np.int64(queue.waiting))
        flow.remaining_mbit, flow.arrived_s = queue.last_size_mbit, state.clocks[env].now_s
        flow.number, flow.size_mbit = queue.drawn, queue.last_size_mbit
        if non_markovian is not None and state.clocks[env].located:
            flow.location = flow_location(
                rate_model, state, env, slice_index, queue.drawn, slice_index
            )
        queue.waiting += 1
        state.flows[env, slice_index] += 1
    queue.drawn += 1


@inlined
def allowed_s(queue: Any, flow: Any) -> float:
    """The delay beyond which the flow is late."""
    return queue.max_delay_s + flow.size_mbit * queue.allowed_s_per_mbit


@inlined
def _wrap(slot: Index, size: int) -> Any:
    return np.uint32(slot - size if slot >= size else slot)
