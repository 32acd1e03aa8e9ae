"""The forward pass of `MessagePassingActor` as one kernel, for acting.

On a city, torch spends most of a decision on starting its hundred small operations.
"""

from typing import Any, NamedTuple

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import InputError
from analytic.core.jit import inlined, kernel
from analytic.core.lanes import (
    LANES,
    add_scaled,
    load_lanes,
    positive_part,
    store_lanes,
    zero_lanes,
)
from analytic.network import Network
from policies.agents.message_passing import INERTIA, GraphInputs, MessagePassingActor
from policies.threads import over_spare_cores

# The matrices of a round, and the kinds of edge.
_OWN, _SIBLINGS, _NEIGHBOURS, _UPDATE = range(4)
_HEARD, _SLOWED = range(2)


class _Weights(NamedTuple):
    """Flat, with a row per input. Rows are padded with zeros to `width`, a multiple of `LANES`.

    Attributes:
        embed: Its last row is the bias.
        biases: Those of each round's siblings.
    """

    width: int
    embed: FloatArray
    rounds: FloatArray
    biases: FloatArray
    head: FloatArray
    head_bias: float


class _Graph(NamedTuple):
    """The edges of both kinds stand one after the other, as one sparse matrix in row order."""

    first_channel: IntArray
    first_count: IntArray
    features: FloatArray
    first_edge: IntArray
    sources: IntArray
    couplings: FloatArray


class CompiledActor:
    """It copies the weights, so make a new one after they change."""

    def __init__(self, module: MessagePassingActor, network: Network, inputs: GraphInputs) -> None:
        width = -(-module.embed.out_features // LANES) * LANES

        def rows(values: Any, count: int = width) -> FloatArray:
            given = np.atleast_2d(values.detach().numpy().T)
            return np.pad(given, ((0, count - len(given)), (0, width - given.shape[1]))).ravel()

        layers: list[Any] = list(module.rounds)
        matrices = [(own.own, own.siblings, own.neighbours, own.update) for own in layers]
        self._weights = _Weights(
            width,
            np.append(
                rows(module.embed.weight, module.embed.in_features), rows(module.embed.bias, 1)
            ),
            np.concatenate([rows(each.weight) for own in matrices for each in own]),
            np.concatenate([rows(own.siblings.bias, 1) for own in layers]),
            rows(module.head.weight[0], 1),
            module.head.bias.item(),
        )
        heard, slowed = inputs.heard.matrix, inputs.slowed.matrix
        self._graph = _Graph(
            np.append(0, network.channel_count.cumsum()),
            np.append(0, network.max_flows.cumsum()),
            inputs.features.numpy().reshape(inputs.channels, -1, inputs.features.shape[1]),
            np.append(heard.indptr, heard.nnz + slowed.indptr[1:]).astype(np.int64),
            np.append(heard.indices, slowed.indices).astype(np.uint32),
            np.append(heard.data, slowed.data),
        )
        self._last: tuple[FloatArray, FloatArray] | None = None
        self._size = inputs.on_entries.stop
        self._scratch_shape = 3, inputs.channels * max(width, module.embed.in_features)

    def __call__(self, observations: FloatArray) -> FloatArray:
        """A logit per channel, shape (states, channels)."""
        if observations.shape[1] < self._size:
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

    def _logits(self, given: FloatArray) -> FloatArray:
        logits = np.empty((len(given), len(self._graph.features)), np.float32)

        def decide(rows: slice) -> None:
            scratch = np.empty(self._scratch_shape, np.float32)
            _forward(self._weights, self._graph, given[rows], scratch, logits[rows])

        over_spare_cores(decide, *logits.shape)
        return logits


@kernel
def _forward(
    weights: _Weights,
    graph: _Graph,
    observations: FloatArray,
    scratch: FloatArray,
    logits: FloatArray,
) -> None:
    nodes, width = scratch[0], weights.width
    for state in range(len(observations)):
        is_on = observations[state, graph.first_count[-1] :]
        _embed(weights, graph, observations[state], is_on, nodes, scratch[1], scratch[2])
        for number in range(len(weights.biases) // width):
            if width == LANES:
                # The usual width gets code of its own, with no loops over blocks.
                _pass_messages(weights, graph, number, np.int64(LANES), scratch)
            else:
                _pass_messages(weights, graph, number, width, scratch)
        for channel in range(logits.shape[1]):
            logit = np.float32(weights.head_bias)
            for column in range(width):
                logit += weights.head[column] * nodes[np.uint64(channel * width + column)]
            logits[state, channel] = logit + np.float32(INERTIA) * is_on[channel]


@inlined
def _embed(
    weights: _Weights,
    graph: _Graph,
    observation: FloatArray,
    is_on: FloatArray,
    nodes: FloatArray,
    inputs: FloatArray,
    earning: FloatArray,
) -> None:
    channels, _, fixed = graph.features.shape
    size, width = fixed + 4, weights.width
    for index in range(len(graph.first_count) - 1):
        flows = round(observation[graph.first_count[index] : graph.first_count[index + 1]].sum())
        first, end = graph.first_channel[index], graph.first_channel[index + 1]
        share_on = is_on[first:end].sum() / (end - first)
        for channel in range(first, end):
            own, features = inputs[channel * size :], graph.features[channel, flows]
            for column in range(fixed):
                own[column] = features[column]
            own[fixed], own[fixed + 1] = 2 * is_on[channel] - 1, 2 * (features[-1] - share_on)
            earning[channel] = is_on[channel] * features[0]
    for channel in range(channels):
        own = inputs[channel * size :]
        own[fixed + 2] = _over_edges(graph, _HEARD * channels + channel, is_on)
        own[fixed + 3] = _over_edges(graph, _SLOWED * channels + channel, earning)
    for channel in range(channels):
        for block in range(0, width, LANES):
            total = load_lanes(weights.embed, size * width + block)
            for row in range(size):
                factor = inputs[np.uint64(channel * size + row)]
                total = add_scaled(total, factor, load_lanes(weights.embed, row * width + block))
            store_lanes(nodes, channel * width + block, total)


@inlined
def _over_edges(graph: _Graph, row: int, values: FloatArray) -> np.float32:
    total = np.float32(0)
    for edge in range(np.uint64(graph.first_edge[row]), np.uint64(graph.first_edge[row + 1])):
        total += graph.couplings[edge] * values[graph.sources[edge]]
    return total


@inlined
def _pass_messages(
    weights: _Weights,
    graph: _Graph,
    number: int,
    width: Any,
    scratch: FloatArray,
) -> None:
    nodes, messages, mixed, channels = scratch[0], scratch[1], scratch[2], len(graph.features)
    matrices = weights.rounds
    for index in range(len(graph.first_channel) - 1):
        first, end = graph.first_channel[index], graph.first_channel[index + 1]
        for block in range(0, width, LANES):
            total = zero_lanes()
            for channel in range(first, end):
                total = add_scaled(
                    total, 1 / (end - first), load_lanes(nodes, channel * width + block)
                )
            store_lanes(messages, first * width + block, total)
        for block in range(0, width, LANES):
            total = load_lanes(weights.biases, number * width + block)
            total = _times(total, messages, first, matrices, width, 4 * number + _SIBLINGS, block)
            for channel in range(first, end):
                store_lanes(mixed, channel * width + block, total)
    for channel in range(channels):
        for block in range(0, width, LANES):
            heard = _gathered(graph, number % 2 * channels + channel, nodes, width, block)
            store_lanes(messages, channel * width + block, heard)
    for channel in range(channels):
        for block in range(0, width, LANES):
            total = load_lanes(mixed, channel * width + block)
            total = _times(total, nodes, channel, matrices, width, 4 * number + _OWN, block)
            total = _times(
                total, messages, channel, matrices, width, 4 * number + _NEIGHBOURS, block
            )
            store_lanes(mixed, channel * width + block, positive_part(total))
    for channel in range(channels):
        for block in range(0, width, LANES):
            total = load_lanes(nodes, channel * width + block)
            total = _times(total, mixed, channel, matrices, width, 4 * number + _UPDATE, block)
            store_lanes(nodes, channel * width + block, total)


@inlined
def _gathered(graph: _Graph, row: int, nodes: FloatArray, width: int, block: int) -> Any:
    """Two sums take turns, so that neither waits for its last step."""
    even, odd, edge = zero_lanes(), zero_lanes(), graph.first_edge[row]
    while edge < graph.first_edge[row + 1]:
        source = graph.sources[np.uint64(edge)] * width + block
        total = add_scaled(even, graph.couplings[np.uint64(edge)], load_lanes(nodes, source))
        even, odd, edge = odd, total, edge + 1
    return add_scaled(even, 1, odd)


@inlined
def _times(
    total: Any,
    rows: FloatArray,
    row: int,
    matrices: FloatArray,
    width: int,
    matrix: int,
    block: int,
) -> Any:
    """`total` plus a row of `rows` times one block of a matrix's columns."""
    other = zero_lanes()
    for first in range(0, width, LANES):
        for lane in range(LANES):
            at = (matrix * width + first + lane) * width + block
            factor = rows[np.uint64(row * width + first + lane)]
            total, other = other, add_scaled(total, factor, load_lanes(matrices, at))
    return add_scaled(total, 1, other)
