"""How a slice's time is divided among its flows: by a built-in scheduler, or by a user's own."""

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import ArrayLike

from analytic import InputError, Network
from analytic.core.arrays import FloatArray, Index, Records, record_type
from analytic.core.intrinsics import instructions
from analytic.core.jit import inner
from analytic.network.scenario.schema import RATE_POWERS, SERVICE_ORDERS
from ranslice_gym.sim.flows import allowed_s
from ranslice_gym.sim.state import State
from ranslice_gym.sim.threads import RangeKernel

# The kinds. The first three are the `SERVICE_ORDERS`.
FIFO, EARLIEST_DEADLINE, SOONEST_END, BY_RATE, BY_FUNCTION = range(5)
SCHEDULER = record_type(kind=np.int64, rate_power=np.float64, function_address=np.int64)
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)


@dataclass(frozen=True)
class SliceFlows:
    """The flows of one slice, oldest first, as a `flow_scheduler` of your own sees them.

    Attributes:
        slice: The slice's name.
        rate_mbps: What each flow would get with the whole carrier.
        size_mbit: Its size.
        remaining_mbit: What it has left to send.
        age_s: The time since it arrived.
        due_in_s: The time until it is late. It is negative after that, and infinite with no SLA.

    Example:
        >>> import gymnasium as gym, ranslice_gym
        >>> def newest_first(flows: ranslice_gym.SliceFlows) -> int:
        ...     return flows.age_s.argmin()
        >>> env = gym.make("RanSliceQuota-v0", flow_scheduler=newest_first)
    """

    slice: str
    rate_mbps: FloatArray
    size_mbit: FloatArray
    remaining_mbit: FloatArray
    age_s: FloatArray
    due_in_s: FloatArray


Scheduler = str | float | Callable[[SliceFlows], ArrayLike]


def scheduler_table(
    network: Network, choices: Sequence[Scheduler] | None, for_all: Scheduler | None
) -> Records:
    """Shape (choices + 1, slices). The last row has `for_all`, or else each slice's own."""
    slices, gnb = network.scenario.slices, network.scenario.radio.gnb
    usual = "srsran" if gnb == "srsran" else "round-robin"
    rows = [[choice] * len(slices) for choice in choices or ()]
    rows.append([for_all or slice_.scheduler or usual for slice_ in slices])
    return np.array([list(map(_entry, row)) for row in rows], SCHEDULER)


def _entry(scheduler: Scheduler) -> tuple[int, float, int]:
    if callable(scheduler):
        return BY_FUNCTION, 0.0, 0
    if scheduler in SERVICE_ORDERS:
        return SERVICE_ORDERS.index(scheduler), 0.0, 0
    return BY_RATE, RATE_POWERS[scheduler] if isinstance(scheduler, str) else scheduler, 0


@inner
def weigh_flows(
    scheduler: np.record, queue: np.record, flows: Records, links: Records, env: int, index: Index
) -> None:
    """Give each of a slice's `links` its `weight`, with a mean of 1."""
    if len(flows) == 1 or (scheduler.kind == BY_RATE and not scheduler.rate_power):
        for link in links:
            link.weight = 1.0
    elif scheduler.kind == BY_FUNCTION:
        _call(scheduler.function_address, env, index)
    elif scheduler.kind == BY_RATE:
        best_mbps, total = 0.0, 0.0
        for link in links:
            best_mbps = max(best_mbps, link.rate_mbps)
        # Over the best rate, so that an infinite power leaves the best flows to share alike.
        for link in links:
            # A root takes a fraction of a power's time, and srsRAN's default is one.
            share, power = link.rate_mbps / best_mbps, scheduler.rate_power
            link.weight = 1 / np.sqrt(share) if power == -0.5 else share**power
            total += link.weight
        for link in links:
            link.weight *= len(links) / total
    else:
        first, least_s = 0, np.inf
        for place, flow in enumerate(flows):
            links[place].weight, time_s = 0.0, flow.arrived_s
            if scheduler.kind == EARLIEST_DEADLINE:
                time_s += allowed_s(queue, flow)
            elif scheduler.kind == SOONEST_END:
                time_s = flow.remaining_mbit / links[place].rate_mbps
            if time_s < least_s:
                first, least_s = place, time_s
        links[first].weight = len(links)


@instructions(types.none(types.int64, types.int64, types.int64))
def _call(builder: ir.IRBuilder, address: ir.Value, env: ir.Value, index: ir.Value) -> None:
    function = ir.FunctionType(ir.VoidType(), [env.type, index.type])
    builder.call(builder.inttoptr(address, function.as_pointer()), [env, index])


@dataclass
class AskingKernel:
    """A `RangeKernel` that calls back into Python, so that any function can be a scheduler.

    No exception can pass through compiled code. After one, flows get equal time until the kernel
    ends, which keeps the state whole. Then it is raised.
    """

    kernel: RangeKernel
    function: Callable[[SliceFlows], ArrayLike]
    network: Network
    schedulers: Records
    links: Records

    def run(self, state: State, inputs: tuple[object, ...], *span: int) -> bool:
        errors: list[BaseException] = []

        def weigh(env: int, index: int) -> None:
            first = int(state.queues[env, index]["first_slot"])
            slots = slice(first, first + state.flows[env, index])
            weights = self.links["weight"][env, slots]
            try:
                weights[:] = 1 if errors else self._weights(state, env, index, slots)
            except BaseException as error:
                weights[:] = 1
                errors.append(error)

        # Made anew each time, since an address would not survive a copy to another process.
        callback = _CALLBACK(weigh)
        self.schedulers["function_address"] = ctypes.cast(callback, ctypes.c_void_p).value
        goes_on = self.kernel.run(state, inputs, *span)
        if errors:
            raise errors[0]
        return goes_on

    def _weights(self, state: State, env: int, index: int, slots: slice) -> FloatArray:
        queue, flows = state.queues[env, index], state.slots[env, slots]
        name, size_mbit = self.network.scenario.slices[index].name, flows["size_mbit"].copy()
        age_s = state.clocks["now_s"][env] - flows["arrived_s"]
        due_in_s = queue["max_delay_s"] + size_mbit * queue["allowed_s_per_mbit"] - age_s
        rate_mbps = self.links["rate_mbps"][env, slots].copy()
        left_mbit = np.maximum(flows["remaining_mbit"], 0)
        result = self.function(SliceFlows(name, rate_mbps, size_mbit, left_mbit, age_s, due_in_s))
        weights, count = np.asarray(result), len(flows)
        if weights.shape == () and weights.dtype.kind in "iu":
            weights = np.arange(count) == (weights + count if weights < 0 else weights)
        is_valid = weights.shape == (count,) and weights.dtype.kind in "biuf"
        if not (is_valid and weights.min() >= 0 and 0 < (total := weights.sum()) < np.inf):
            raise InputError(
                f'flow_scheduler returned {result!r} for the {count} flows of slice "{name}". '
                "Return the index of one, or a finite weight for each, 0 or more and not all 0."
            )
        return weights.astype(float) / total * count
