"""What the simulator remembers, for many independent sub-environments on one network."""

from typing import NamedTuple

import numpy as np

from analytic import Network
from analytic.control.divisions import Division
from analytic.core.arrays import BoolArray, FloatArray, IntArray, Records, record_type
from analytic.network.radio.rate_tables import slice_homes
from analytic.queueing.measurements import delay_limits
from analytic.queueing.occupancy import DELAYS, ROW_LENGTH
from ranslice_gym.sim.setup import EXPONENTIAL, FlowModel, Setup
from ranslice_gym.traffic.schedule import SCHEDULE_ENTRY, Schedule, as_entries
from ranslice_gym.traffic.sizes import size_table

# What ends a step.
ARRIVAL, COMPLETION, HORIZON = range(3)
# A horizon that is reached only when nothing is left to happen.
NEVER_S = 1e300
# A channel's rate after its flow or one of its interferers has changed.
STALE = -1.0

# A row for each sub-environment that steps: its scores, or the division that they stand for.
Decisions = FloatArray | Division

CLOCK = record_type(
    now_s=np.float64,
    horizon_s=np.float64,
    # The coming event, which the event task's `allocate` finds and `advance` carries out.
    dt_s=np.float64,
    event=np.int32,
    event_slice=np.uint32,
    event_channel=np.uint32,
    busy_count=np.uint32,
    # Which of the simulator's networks gives this episode its loads.
    level=np.uint32,
    report_delay=np.uint32,
    # The time in the schedule at which the episode began, and after which the schedule repeats.
    schedule_start_s=np.float64,
    cycle_s=np.float64,
    idle=np.bool_,
    located=np.bool_,
    replays=np.bool_,
    # Arrivals are Poisson at constant loads, and sizes are exponential.
    is_markov=np.bool_,
    # Rates are kept between steps only if they cost more than noting which have gone stale.
    keeps_rates=np.bool_,
)
QUEUE = record_type(
    arrival_rate=np.float64,
    next_arrival_s=np.float64,
    last_size_mbit=np.float64,
    max_delay_s=np.float64,
    # Flow number k of a slice takes the k-th draw of each stream, whatever the policy does.
    gap_stream=np.uint64,
    size_stream=np.uint64,
    location_stream=np.uint64,
    drawn=np.int64,
    # The slice's entries in `State.schedule`, and the one that it has reached.
    first_entry=np.int32,
    end_entry=np.int32,
    entry=np.int32,
    # The episode's time at which the schedule began, in the cycle that holds that entry.
    origin_s=np.float64,
    # The waiting flows: a ring of `max_flows` slots in `State.slots`, oldest first.
    first_slot=np.uint32,
    head=np.uint32,
    waiting=np.uint32,
    # What a flow may take beyond `max_delay_s`.
    allowed_s_per_mbit=np.float64,
    size_shape=np.float64,
    flow_sizes=np.int8,
    # If not 0, flows come at even intervals. The next gap is that share of one.
    devices=np.uint32,
    gap_share=np.float64,
)
FLOW = record_type(
    remaining_mbit=np.float64,
    arrived_s=np.float64,
    location=np.int32,
    number=np.uint32,
    size_mbit=np.float64,
)


class State(NamedTuple):
    """Every array but `schedule` has the sub-environment as its first axis.

    Attributes:
        clocks: One record per sub-environment.
        queues: One record per slice.
        flows: The number of flows in each slice.
        occupied: The channels that carry a flow.
        chosen: The channels that the last action switched on.
        rates_mbps: The rate of each occupied channel.
        service_rate: Flows per second at which each slice is served.
        slots: The flow on each channel, followed by the slices' rings of waiting flows.
        lists: Scratch space for two lists of channels.
        non_markovian: None for Poisson traffic with exponential sizes, if all rates are in tables.
            Numba then leaves out the code for anything else, which halves the time to compile.
    """

    clocks: Records
    queues: Records
    flows: IntArray
    occupied: BoolArray
    chosen: BoolArray
    rates_mbps: FloatArray
    service_rate: FloatArray
    slots: Records
    lists: IntArray
    schedule: Records
    non_markovian: bool | None


def new_state(
    network: Network, num_envs: int, setup: Setup, schedule: Schedule | None, reads_tables: bool
) -> State:
    model = setup.flow_model
    by_slice, by_channel = (num_envs, network.num_slices), (num_envs, network.num_channels)
    is_tabulated = (network.rate_model.channels["first_rate"] >= 0).all()
    is_plain = model.is_averaged(network.scenario) and (is_tabulated or not reads_tables)
    model.check_used(network.scenario)
    state = State(
        clocks=np.zeros(num_envs, CLOCK),
        queues=np.zeros(by_slice, QUEUE),
        flows=np.zeros(by_slice, np.int64),
        occupied=np.zeros(by_channel, bool),
        chosen=np.zeros(by_channel, bool),
        rates_mbps=np.zeros(by_channel),
        service_rate=np.zeros(by_slice),
        slots=np.zeros((num_envs, network.num_channels + network.max_flows.sum()), FLOW),
        lists=np.zeros((num_envs, 2, network.num_channels), np.uint32),
        schedule=joined_entries([schedule] if schedule else [], model),
        non_markovian=None if is_plain and schedule is None else True,
    )
    clocks, queues = state.clocks, state.queues
    clocks["horizon_s"], clocks["idle"] = setup.traffic.horizon_s, setup.task.idle
    clocks["report_delay"] = setup.task.report_delay
    providers = [provider for provider, _ in slice_homes(network.scenario)]
    sizes = {provider.name: model.kernel_form(provider) for provider in network.scenario.providers}
    queues["flow_sizes"], queues["size_shape"] = np.transpose([sizes[p.name] for p in providers])
    queues["devices"] = [provider.devices or 0 for provider in providers]
    clocks["located"] = model.within(network.scenario).fidelity == "flow"
    clocks["keeps_rates"] = clocks["located"] | ~is_tabulated
    queues["max_delay_s"], queues["allowed_s_per_mbit"] = delay_limits(network)
    queues["first_slot"] = network.num_channels + network.max_flows.cumsum() - network.max_flows
    follow_schedule(state, slice(None), schedule, 0)
    return state


def joined_entries(schedules: list[Schedule], model: FlowModel) -> Records:
    """Tables of sizes come last. An array of their own would slow every call of a kernel."""
    parts = [entries for schedule in schedules for entries in schedule.distinct_entries()]
    parts += [as_entries(table, table) for table in map(size_table, model.distributions[::-1])]
    return np.concatenate([np.zeros(0, SCHEDULE_ENTRY), *parts]).astype(SCHEDULE_ENTRY)


def follow_schedule(state: State, rows: slice, schedule: Schedule | None, offset: int) -> None:
    """Point sub-environments at a schedule whose entries begin at `state.schedule[offset]`."""
    clocks, queues = state.clocks[rows], state.queues[rows]
    clocks["replays"] = bool(schedule and schedule.replays)
    is_memoryless = (queues["flow_sizes"] == EXPONENTIAL) & (queues["devices"] == 0)
    clocks["is_markov"] = is_memoryless.all(axis=1) & (schedule is None)
    clocks["schedule_start_s"] = (schedule and schedule.start_s) or 0.0
    clocks["cycle_s"] = schedule.cycle_s if schedule else 0.0
    first, end = schedule.spans() if schedule else (0, 0)
    queues["first_entry"], queues["end_entry"] = offset + first, offset + end


class Tally(NamedTuple):
    """By run and slice.

    Attributes:
        seconds_at: Seconds spent at each flow count.
        serving_s_at: Channel-seconds in use, at each flow count.
        sent_mbit_at: What was sent at each flow count.
        histograms: Flows that ended, by their delay and by their throughput.
        offered_mbit, admitted_mbit: The sizes of the flows that came, and of those let in.
        reassignments: Channels taken from their flows, in all slices together.
        flow_counts: Flows that arrived, were blocked, and were late.
        extra_width_s: What borrowed channels add to `serving_s`, by their width over the slice's.
        held_s: In a periodic task, the channel-seconds that were granted, at the slice's width.
        closed_s: The seconds in which an admission limit below `max_flows` turned arrivals away.
    """

    seconds_at: FloatArray
    serving_s_at: FloatArray
    sent_mbit_at: FloatArray
    histograms: IntArray
    offered_mbit: FloatArray
    admitted_mbit: FloatArray
    reassignments: FloatArray
    flow_counts: FloatArray
    extra_width_s: FloatArray
    held_s: FloatArray
    closed_s: FloatArray

    @classmethod
    def zeros(cls, runs: int, slices: int, most_flows: int) -> "Tally":
        by_slice, by_count = (runs, slices), (runs, slices, most_flows + 1)
        return cls(
            seconds_at=np.zeros(by_count),
            serving_s_at=np.zeros(by_count),
            sent_mbit_at=np.zeros(by_count),
            histograms=np.zeros((*by_slice, ROW_LENGTH), np.uint32),
            offered_mbit=np.zeros(by_slice),
            admitted_mbit=np.zeros(by_slice),
            reassignments=np.zeros(runs),
            flow_counts=np.zeros((*by_slice, 3)),
            extra_width_s=np.zeros(by_slice),
            held_s=np.zeros(by_slice),
            closed_s=np.zeros(by_slice),
        )

    @property
    def serving_s(self) -> FloatArray:
        return self.serving_s_at.sum(axis=-1)

    @property
    def delay_counts(self) -> IntArray:
        return self.histograms[..., DELAYS]
