"""What an agent observes, as a flat vector made of parts, and the ways in which it acts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from analytic import InputError, Network
from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.network.radio.rate_model import RateModel
from ranslice_gym.sim.flows import load_factor
from ranslice_gym.sim.snapshot import Snapshot
from ranslice_gym.sim.state import Decisions, State


class Part(NamedTuple):
    """One part of an observation.

    Attributes:
        owners: From the network and the task, the slice that each of its entries describes. That
            also gives its size.
        values: From a snapshot, the agent's own network and its task, shape (states, size). None
            for a part that the compiled step writes. Those come first, in the order below.
        reads_only_counts: It follows from the flow counts and the loads, so scores can be exact.
    """

    name: str
    owners: Callable[[Network, Any], IntArray]
    values: Callable[[Snapshot, Network, Any], FloatArray] | None = None
    reads_only_counts: bool = False


def each_slice(network: Network, task: object) -> IntArray:
    return np.arange(network.num_slices)


def _each_flow(network: Network, task: object) -> IntArray:
    return np.arange(network.num_slices).repeat(network.max_flows)


def _each_channel(network: Network, task: object) -> IntArray:
    return network.slice_of_channel


# Each slice's flows in thermometer encoding.
COUNTS = Part("counts", _each_flow, reads_only_counts=True)
# 1 for each channel that carries a flow.
CHANNELS = Part("channels", _each_channel)
# 1 for each slice in which a flow waits beside a vacant channel.
UNPLACED = Part("unplaced", each_slice)
# r / (1 + r), where r is a slice's offered traffic at present over its interference-free capacity.
LOADS = Part("loads", each_slice, reads_only_counts=True)


class Observer:
    """Some parts, on the network at its stated loads. That network sets their scales for good.

    Attributes:
        owners: The slice that each entry of an observation describes.
        channel_parts: How many of `CHANNELS` and `UNPLACED` it has, for kernels.
        computed: The parts that have `values`, each with its columns.
    """

    def __init__(self, parts: Sequence[Part], network: Network, task: Any) -> None:
        self.parts, self.network, self.task = tuple(parts), network, task
        owners = [part.owners(network, task) for part in parts]
        self.owners, self._ends = np.concatenate(owners), np.cumsum(list(map(len, owners)))
        self.size, self.channel_parts = len(self.owners), (CHANNELS in parts) + (UNPLACED in parts)
        self.computed = [
            (part.values, slice(end - len(slices), end))
            for part, slices, end in zip(parts, owners, self._ends.tolist(), strict=True)
            if part.values
        ]
        self.is_compiled = len(self.computed) < len(parts)

    def load_features(self, network: Network) -> FloatArray:
        if LOADS not in self.parts:
            return np.zeros(0, np.float32)
        offered_mbps = network.arrival_rate * network.flow_size_mbit
        features = offered_mbps / (offered_mbps + network.channel_count * network.clear_rate_mbps)
        return features.astype(np.float32)

    def observe(self, snapshot: Snapshot) -> FloatArray:
        """The observations of a batch of states, shape (states, size)."""
        network, flows = snapshot.network, snapshot.flows
        observations = np.empty((len(flows), self.size), np.float32)
        if self.is_compiled:
            occupied = snapshot.occupied if self.channel_parts else np.empty((len(flows), 0), bool)
            factors = np.empty((0, 0)) if snapshot.load_factors is None else snapshot.load_factors
            state = flows, occupied, self.channel_parts, self.load_features(network), factors
            _write_all(network.rate_model, *state, observations)
        self.add_computed(snapshot, observations)
        return observations

    def add_computed(self, snapshot: Snapshot, observations: FloatArray) -> None:
        for values, columns in self.computed:
            observations[:, columns] = values(snapshot, self.network, self.task)

    def could_give(self, observations: ArrayLike) -> bool:
        """False if a wrapper must have changed them."""
        rows = np.asarray(observations, float)
        seen = dict(zip(self.parts, np.hsplit(rows, self._ends[:-1]), strict=True))
        counts, occupied = (seen.get(part, rows[:, :0]) for part in (COUNTS, CHANNELS))
        is_within_slice = np.diff(self.owners[: counts.shape[1]]) == 0
        return bool(
            ((rows >= 0) & (rows <= 1)).all()
            and np.isin(np.c_[counts, occupied], (0, 1)).all()
            and not (np.diff(counts) > 0)[:, is_within_slice].any()
            and (occupied.sum(axis=1) <= counts.sum(axis=1)).all()
            and (LOADS not in seen or 0 < seen[LOADS].max() < 1)
        )


class StepBuffers(NamedTuple):
    """What the compiled step needs to observe, with `loads` by level, and then its results."""

    channel_parts: int
    loads: FloatArray
    rewards: FloatArray
    dt_s: FloatArray
    flows: IntArray
    truncated: BoolArray


@inlined
def observe_state(
    rate_model: RateModel,
    state: State,
    buffers: StepBuffers,
    env: int,
    observation: FloatArray,
    non_markovian: bool | None,
) -> None:
    flows, loads = state.flows[env], buffers.loads[state.clocks[env].level]
    for slice_index in range(len(flows)):
        buffers.flows[env, slice_index] = flows[slice_index]
    start = _write(rate_model, flows, state.occupied[env], buffers.channel_parts, observation)
    for index in range(len(loads)):
        observation[start + index] = loads[index]
    if non_markovian is not None and not state.clocks[env].is_markov:
        for index in range(len(loads)):
            observation[start + index] = _scaled_load(loads[index], load_factor(state, env, index))


@kernel
def observe_range(
    rate_model: RateModel,
    state: State,
    buffers: StepBuffers,
    observations: FloatArray,
    origin: int,
    first: int,
    end: int,
) -> bool:
    for env in range(max(first, 0), end):
        observe_state(rate_model, state, buffers, env, observations[env], state.non_markovian)
    return True


@inlined
def _write(
    rate_model: RateModel, flows: IntArray, occupied: BoolArray, channel_parts: int, row: FloatArray
) -> int:
    """An observation up to its loads. Returns where those begin."""
    start = 0
    for slice_index in range(len(flows)):
        count, size = flows[slice_index], rate_model.slices[slice_index].max_flows
        for level in range(size):
            row[np.uint32(start + level)] = level < count
        start += size
    if channel_parts > 0:
        for channel in range(len(occupied)):
            row[start + channel] = occupied[channel]
        start += len(occupied)
    if channel_parts > 1:
        for slice_index in range(len(flows)):
            slice_ = rate_model.slices[slice_index]
            channels = occupied[slice_.first_channel : slice_.end_channel]
            row[start + slice_index] = channels.sum() < min(flows[slice_index], len(channels))
        start += len(flows)
    return start


@inlined
def _scaled_load(feature: float, factor: float) -> float:
    """From r / (1 + r) to the same of `factor` times r."""
    offered, capacity = factor * feature, 1.0 - feature
    return offered / (offered + capacity) if offered > 0 else 0.0


@kernel
def _write_all(
    rate_model: RateModel,
    flows: IntArray,
    occupied: BoolArray,
    channel_parts: int,
    loads: FloatArray,
    factors: FloatArray,
    observations: FloatArray,
) -> None:
    for state in range(len(flows)):
        row = observations[state]
        start = _write(rate_model, flows[state], occupied[state], channel_parts, row)
        for index, load in enumerate(loads):
            row[start + index] = _scaled_load(load, factors[state, index]) if len(factors) else load


class ActionMode(ABC):
    """Arrays have the state as their first axis, but `actions` has the shape `batch` instead.

    Attributes:
        owners: The slice that each entry of an action is about, or one of its cell.
        assigns_at_start: An episode's first flows get channels at random, not by the first action.
        is_scale_free: Only the order and the signs of an action's entries count.
        splits_by_cell: One small network can give every cell's part, by `places_in_cell`.
    """

    space: gym.Space[object]
    owners: IntArray
    has_masks = assigns_at_start = is_scale_free = splits_by_cell = False

    def __init__(self, network: Network, task: Any) -> None:
        self._network, self._task = network, task
        self._set_up(network)

    @abstractmethod
    def _set_up(self, network: Network) -> None:
        """Find the `space` and the `owners`."""

    @abstractmethod
    def scores(self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray) -> FloatArray:
        """Raises `InputError` for an action that is not of the space's kind."""

    def decisions(
        self, actions: ArrayLike, batch: tuple[int, ...], occupied: BoolArray
    ) -> Decisions:
        """The actions in the form that the task's kernel takes."""
        return self.scores(actions, batch, occupied)

    def masks(self, flows: IntArray, occupied: BoolArray) -> BoolArray:
        """The actions that mean what they say, flat, with no all-false part."""
        raise InputError(
            "These actions have no masks, since all are valid. The event task has them with "
            'action_mode="sets" or "placement".'
        )

    def places_in_cell(self, slot: IntArray, slots: int) -> tuple[IntArray, int]:
        """Where each entry stands if each cell acts on its own, and the length of such an action.

        `slot` is each slice's place among the `slots` of its cell.
        """
        raise NotImplementedError

    def sample_mask(self, mask: BoolArray) -> np.ndarray | tuple[np.ndarray, ...]:
        """One state's mask, as the space's `sample` takes it."""
        return mask.astype(np.int8)


def as_choices(actions: ArrayLike, shape: tuple[int, ...], choices: IntArray | int) -> IntArray:
    try:
        values = np.asarray(actions, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The action must be whole numbers, of shape {shape}.") from None
    if values.shape != shape:
        raise InputError(f"The action must have shape {shape}, not {values.shape}.")
    valid = (values >= 0) & (values < choices) & (values == np.floor(values))
    if not valid.all():
        raise InputError(
            f"The action must be whole, at least 0 and below {choices}, not {values[~valid][0]:g}."
        )
    return values.astype(np.int64)


def as_scores(
    scores: ArrayLike, shape: tuple[int, ...], source: str, each: str = "one score per channel"
) -> FloatArray:
    """Scores as kernels take them. The caller looks for NaN, which a kernel does faster."""
    try:
        array = np.ascontiguousarray(scores, dtype=np.float32)
    except (TypeError, ValueError):
        raise InputError(f"{source} must be an array of numbers, of shape {shape}.") from None
    if array.shape != shape:
        raise InputError(f"{source} must have shape {shape}, with {each}, not {np.shape(scores)}.")
    return array


@kernel
def has_nan(scores: FloatArray) -> bool:
    is_any = False
    for score in scores.flat:
        is_any |= math.isnan(score)
    return is_any


def nan_error(source: str) -> InputError:
    return InputError(f"{source} holds NaN. Every channel needs a score.")
