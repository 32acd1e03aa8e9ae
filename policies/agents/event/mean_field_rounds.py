"""The rounds of messages of `MeanFieldActor`, as one kernel.

On a city, torch would spend most of a decision on starting a hundred small operations.

A channel's logit starts from whether it is on. In each round it keeps some of itself, and takes a
step along its gain less its harm. Its slice then turns the logits into chances that add up to its
flows, and tells its neighbours. The learnt schedule says how, from the first round to the last.

Slices take turns. If all stepped at once, a crowd of them would swing between two channels.
"""

import math
from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from analytic import InputError
from analytic.core import lanes
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from policies.agents.event.mean_field import PARTS, FieldInputs, MeanFieldActor
from policies.jobs import over_spare_cores

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
# Of two channels that tie at the cut, one must count as above it.
_TIE_MARGIN = np.float32(1e-4)
# The entries of a schedule. Each `_TREND` is the change of the entry before it over the rounds.
_START, _BOUND, _HARM_SHARE, _KEPT, _KEPT_TREND, _STEP, _STEP_TREND, _PULL, _PULL_TREND = range(9)
# The rows of the scratch array. By channel and part: what is left of its rate, and what all of that
# earns at its chance. By channel: the next five, of which `_TOLD` is the chance that its neighbours
# last heard. By slice: its flows. `_CHOOSERS` lists the slices that have a choice.
_RATES, _STAKES, _EARNING, _CHANCES, _TOLD, _FIELD, _ORDER, _FLOWS, _CHOOSERS = range(9)
# A smaller change of a chance is not worth a message.
_LEAST_CHANGE = np.float32(0.01)
# Past this logit, float32 could not tell a chance from 1.
_MOST_BOUND = 12.0


class _Graph(NamedTuple):
    """The fields from `places` to `losses` are laid out by `EdgeBlocks`."""

    first_channel: IntArray
    first_count: IntArray
    places: IntArray
    first_block: IntArray
    targets: IntArray
    parts: FloatArray
    losses: FloatArray
    # With no interference, by channel and flow count.
    earning: FloatArray
    # What a channel that is on earns by staying so.
    staying: FloatArray
    rounds: int
    idle: bool


class CompiledField:
    """It copies the weights, so make a new one after they change."""

    def __init__(self, module: MeanFieldActor, inputs: FieldInputs, idle: bool) -> None:
        with torch.no_grad():
            losses, parts = module.losses(inputs).numpy(), module.parts(inputs).numpy()
            values = inputs.flow_value * module.log_value_ratios(inputs).exp().numpy()
            self._schedule = module.schedule_for(inputs).numpy()[None]
        blocks, ideal = inputs.blocks, inputs.flow_value[:, 1].sum()
        earning = values[inputs.owner.numpy()] * inputs.clear_rate[:, None]
        price = module.staying_worth.item() * (values[:, 1].sum() / ideal if ideal else 1.0)
        unit = earning.max() or 1.0
        self._graph = _Graph(
            inputs.first_channel,
            inputs.first_count,
            blocks.places,
            blocks.first_block,
            blocks.targets,
            blocks.by_channel(parts),
            blocks.by_block(losses),
            (earning / unit).astype(np.float32),
            (price * inputs.typical_rate / unit).astype(np.float32),
            round(module.depth * inputs.rounds_factor),
            idle,
        )
        self._inputs = inputs
        self._last: tuple[FloatArray, FloatArray] | None = None
        # By a batch's first row, since threads share it.
        scratch_shape = _CHOOSERS + 1, len(self._graph.parts)
        self._scratch = defaultdict[int, FloatArray](partial(lanes.aligned_zeros, scratch_shape))

    def __call__(self, observations: FloatArray) -> FloatArray:
        """A logit per channel, shape (states, channels)."""
        if observations.shape[1] < self._inputs.on_entries.stop:
            raise InputError("A graph agent needs observe_channels=True.")
        if len(observations) == 1:
            return self._logits(np.ascontiguousarray(observations))
        # Runs that wait for the others at the end of a window ask the same again and again.
        if self._last is None or self._last[0].shape != observations.shape:
            logits = self._logits(np.ascontiguousarray(observations))
        else:
            logits, is_new = self._last[1].copy(), (observations != self._last[0]).any(axis=1)
            logits[is_new] = self._logits(observations[is_new])
        self._last = observations.copy(), logits.copy()
        return logits

    def with_noise(self, observations: FloatArray, noise: FloatArray) -> FloatArray:
        """The logits when each state's schedule is shifted by its row of `noise`."""
        logits = np.empty((len(observations), self._inputs.channels), np.float32)
        schedules = (self._schedule + noise).astype(np.float32)
        _forward(self._graph, schedules, observations, self._scratch[0], logits)
        return logits

    def _logits(self, observations: FloatArray) -> FloatArray:
        logits = np.empty((len(observations), self._inputs.channels), np.float32)

        def decide(rows: slice) -> None:
            scratch = self._scratch[rows.start or 0]
            _forward(self._graph, self._schedule, observations[rows], scratch, logits[rows])

        over_spare_cores(decide, *logits.shape)
        return logits


@kernel
def _forward(
    graph: _Graph,
    schedules: FloatArray,
    observations: FloatArray,
    scratch: FloatArray,
    logits: FloatArray,
) -> None:
    """There is a schedule for each state, or one for all."""
    for state in range(len(observations)):
        schedule, state_logits = schedules[state % len(schedules)], logits[state]
        is_on = observations[state, graph.first_count[-1] :]
        bound = np.float32(min(math.exp(2 + schedule[_BOUND] / 2), _MOST_BOUND))
        harm_share = np.float32(1 / (1 + math.exp(-2 * schedule[_HARM_SHARE])))
        inertia = math.exp(1 + schedule[_START])
        choosers = _start(graph, observations[state], inertia, bound, scratch, state_logits)
        for number in range(graph.rounds):
            phase = (number + 0.5) / graph.rounds - 0.5
            kept = np.float32(1 + (schedule[_KEPT] + schedule[_KEPT_TREND] * phase) / 5)
            step = np.float32(math.exp(1 + schedule[_STEP] + 2 * schedule[_STEP_TREND] * phase))
            pull = np.float32((schedule[_PULL] + schedule[_PULL_TREND] * phase) / 5)
            for chooser in range(choosers):
                index = int(scratch[_CHOOSERS, chooser])
                first, end = graph.first_channel[index], graph.first_channel[index + 1]
                size = step / _weigh(graph, first, end, is_on, harm_share, scratch)
                for channel in range(np.uint64(first), np.uint64(end)):
                    moved = size * scratch[_FIELD, channel] + pull * (is_on[channel] - _HALF)
                    state_logits[channel] = kept * state_logits[channel] + moved
                _share_out(graph, index, bound, scratch, state_logits)
                _tell(graph, first, end, scratch)


@inlined
def _start(
    graph: _Graph,
    observation: FloatArray,
    inertia: float,
    bound: np.float32,
    scratch: FloatArray,
    logits: FloatArray,
) -> int:
    """Returns how many slices have a choice."""
    is_on, choosers = observation[graph.first_count[-1] :], 0
    for at in range(0, len(graph.parts), lanes.LANES):
        lanes.store(scratch[_RATES], at, lanes.load(graph.parts, at))
    for index in range(len(graph.first_channel) - 1):
        counted = observation[graph.first_count[index] : graph.first_count[index + 1]]
        first, end = graph.first_channel[index], graph.first_channel[index + 1]
        flows = min(max(round(counted.sum()), 0), len(counted))
        scratch[_FLOWS, index] = flows
        for channel in range(first, end):
            scratch[_EARNING, channel], scratch[_TOLD, channel] = graph.earning[channel, flows], 0
            scratch[_CHANCES, channel], logits[channel] = flows > 0, bound if flows else -bound
        if flows > 0 and (graph.idle or flows < end - first):
            for channel in range(first, end):
                logits[channel] = inertia * (is_on[channel] - _HALF)
                scratch[_ORDER, channel] = channel - first
            _share_out(graph, index, bound, scratch, logits)
            scratch[_CHOOSERS, choosers], choosers = index, choosers + 1
        _tell(graph, first, end, scratch)
    return choosers


@inlined
def _share_out(
    graph: _Graph, index: int, bound: np.float32, scratch: FloatArray, all_logits: FloatArray
) -> None:
    """Turn a slice's logits into chances that add up to its flows.

    It also shifts the logits, so that one for each flow is above 0, and keeps them in bounds.
    """
    first, end = graph.first_channel[index], graph.first_channel[index + 1]
    order, chances = scratch[_ORDER][first:end], scratch[_CHANCES][first:end]
    logits, flows = all_logits[first:end], int(scratch[_FLOWS, index])
    count = len(logits)
    cut = _cut(order, flows, logits) if flows < count else _ZERO
    # With idling, the flows bind only a slice that wants more channels than it has flows.
    binds = not graph.idle or cut > 0
    shift, odds, total = _ZERO, _ONE, _ZERO
    if binds:
        shift, odds = _TIE_MARGIN - cut, np.float32(flows / (count - flows))
    for channel in range(count):
        logits[channel] = min(max(logits[channel] + shift, -bound), bound)
        chances[channel] = weight = odds * math.exp(logits[channel])
        total += weight / (_ONE + weight)
    # One correction of the odds brings the sum close enough.
    excess = total / (odds * (np.float32(count) - total)) if binds else _ONE
    for channel in range(count):
        chances[channel] /= chances[channel] + excess


@inlined
def _cut(order: FloatArray, flows: int, logits: FloatArray) -> float:
    """Half-way between the last logit that gets a flow and the next.

    `order` has the channels' numbers within the slice, as the last call sorted them.
    """
    for rank in range(1, len(order)):
        channel, place = order[rank], rank
        while place > 0 and logits[np.uint64(order[place - 1])] < logits[np.uint64(channel)]:
            order[place], place = order[place - 1], place - 1
        order[place] = channel
    return _HALF * (logits[np.uint64(order[flows - 1])] + logits[np.uint64(order[flows])])


@inlined
def _tell(graph: _Graph, first: int, end: int, scratch: FloatArray) -> None:
    """Pass these channels' chances on to the channels that they slow."""
    rates = scratch[_RATES]
    for number in range(first, end):
        channel = np.uint64(number)
        chance, told = scratch[_CHANCES, channel], scratch[_TOLD, channel]
        place, stake = graph.places[channel], scratch[_EARNING, channel] * chance
        for part in range(PARTS):
            scratch[_STAKES, np.uint64(place + part)] = stake
        if abs(chance - told) < _LEAST_CHANGE:
            continue
        scratch[_TOLD, channel] = chance
        for block in range(graph.first_block[channel], graph.first_block[np.uint64(number + 1)]):
            losses = lanes.load(graph.losses, lanes.LANES * block)
            at = graph.targets[np.uint64(block)]
            left = lanes.add_scaled(lanes.ones(), -chance, losses)
            was_left = lanes.add_scaled(lanes.ones(), -told, losses)
            change = lanes.divide(left, was_left)
            lanes.store(rates, at, lanes.multiply(lanes.load(rates, at), change))


@inlined
def _weigh(
    graph: _Graph,
    first: int,
    end: int,
    is_on: FloatArray,
    harm_share: np.float32,
    scratch: FloatArray,
) -> np.float32:
    """`_FIELD` gets each channel's gain less its harm. Returns the slice's scale of those."""
    rates, stakes, scale = scratch[_RATES], scratch[_STAKES], np.float32(1e-20)
    for number in range(first, end):
        channel = np.uint64(number)
        harms, gain, told = lanes.zeros(), np.float32(0), scratch[_TOLD, channel]
        for block in range(graph.first_block[channel], graph.first_block[np.uint64(number + 1)]):
            losses = lanes.load(graph.losses, lanes.LANES * block)
            at = graph.targets[np.uint64(block)]
            # The rates that it hears of have lost its own share already.
            shares = lanes.divide(losses, lanes.add_scaled(lanes.ones(), -told, losses))
            heard = lanes.multiply(lanes.load(rates, at), lanes.load(stakes, at))
            harms = lanes.add_scaled(harms, 1, lanes.multiply(shares, heard))
        for part in range(PARTS):
            gain += scratch[_EARNING, channel] * rates[np.uint64(graph.places[channel] + part)]
        harm = lanes.total(harms)
        scratch[_FIELD, channel] = gain - harm + graph.staying[channel] * is_on[channel]
        scale += gain + harm_share * (harm - gain)
    return scale / np.float32(end - first)
