"""The forward pass of `MessagePassingActor` as one kernel, for acting."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import vstack

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.core.lanes import (
    LANES,
    add_scaled,
    aligned_zeros,
    load_lanes,
    positive_part,
    store_lanes,
    zero_lanes,
)
from policies.agents.event.compiled import CompiledActor
from policies.agents.event.message_passing import INERTIA, GraphInputs, MessagePassingActor

# The matrices of a round, and the kinds of edge.
_OWN, _SIBLINGS, _NEIGHBOURS, _UPDATE = range(4)
_HEARD, _SLOWED = range(2)
_ROWS_AT_ONCE = _EDGES_AT_ONCE = 4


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


class CompiledPassing(CompiledActor):
    def __init__(self, module: MessagePassingActor, inputs: GraphInputs) -> None:
        width = -(-module.embed.out_features // LANES) * LANES

        def rows(values: Any, count: int = width) -> FloatArray:
            given = np.atleast_2d(values.detach().numpy().T)
            return np.pad(given, ((0, count - len(given)), (0, width - given.shape[1]))).ravel()

        layers: list[Any] = list(module.rounds)
        matrices = [(own.own, own.siblings, own.neighbours, own.update) for own in layers]
        self._weights = _Weights(
            width,
            _joined(
                [rows(module.embed.weight, module.embed.in_features), rows(module.embed.bias, 1)]
            ),
            _joined([rows(each.weight) for own in matrices for each in own]),
            _joined([rows(own.siblings.bias, 1) for own in layers]),
            rows(module.head.weight[0], 1),
            module.head.bias.item(),
        )
        self._graph = _Graph(
            inputs.first_channel,
            inputs.first_count,
            inputs.features.numpy().reshape(inputs.channels, -1, inputs.features.shape[1]),
            *_padded_edges(vstack([inputs.heard.matrix, inputs.slowed.matrix], format="csr")),
        )
        widest = max(width, -(-module.embed.in_features // LANES) * LANES)
        super().__init__(inputs, (4, (inputs.channels + _ROWS_AT_ONCE) * widest))

    def _fill(self, observations: FloatArray, scratch: FloatArray, logits: FloatArray) -> None:
        _forward(self._weights, self._graph, observations, scratch, logits)


def _padded_edges(matrix: Any) -> tuple[IntArray, Any, FloatArray]:
    """Edges that couple nothing fill each row up to a multiple of `_EDGES_AT_ONCE`."""
    lacking = -np.diff(matrix.indptr) % _EDGES_AT_ONCE
    places = matrix.indptr[1:].repeat(lacking)
    return (
        matrix.indptr + np.append(0, lacking.cumsum()).astype(np.int64),
        np.insert(matrix.indices, places, 0).astype(np.uint32),
        np.insert(matrix.data, places, 0),
    )


def _joined(parts: list[FloatArray]) -> FloatArray:
    return np.concatenate(parts, out=aligned_zeros((sum(map(len, parts)),)))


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
            bias = load_lanes(weights.embed, size * width + block)
            store_lanes(nodes, channel * width + block, bias)
    _add_product(nodes, inputs, channels, weights.embed, size, width)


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
    nodes, messages, mixed, by_slice = scratch[0], scratch[1], scratch[2], scratch[3]
    channels, slices = len(graph.features), len(graph.first_channel) - 1
    matrices, size = weights.rounds[4 * number * width * width :], width * width
    for index in range(slices):
        first, end = graph.first_channel[index], graph.first_channel[index + 1]
        for block in range(0, width, LANES):
            total = zero_lanes()
            for channel in range(first, end):
                total = add_scaled(
                    total, 1 / (end - first), load_lanes(nodes, channel * width + block)
                )
            store_lanes(messages, index * width + block, total)
            bias = load_lanes(weights.biases, number * width + block)
            store_lanes(by_slice, index * width + block, bias)
    _add_product(by_slice, messages, slices, matrices[_SIBLINGS * size :], width, width)
    for index in range(slices):
        for channel in range(graph.first_channel[index], graph.first_channel[index + 1]):
            for block in range(0, width, LANES):
                at = channel * width + block
                heard = _gathered(graph, number % 2 * channels + channel, nodes, width, block)
                store_lanes(messages, at, heard)
                store_lanes(mixed, at, load_lanes(by_slice, index * width + block))
    _add_product(mixed, nodes, channels, matrices[_OWN * size :], width, width)
    _add_product(mixed, messages, channels, matrices[_NEIGHBOURS * size :], width, width)
    for at in range(0, channels * width, LANES):
        store_lanes(mixed, at, positive_part(load_lanes(mixed, at)))
    _add_product(nodes, mixed, channels, matrices[_UPDATE * size :], width, width)


@inlined
def _gathered(graph: _Graph, row: int, nodes: FloatArray, width: int, block: int) -> Any:
    """Two sums take turns, so that neither waits for its last step."""
    even, odd = zero_lanes(), zero_lanes()
    for edge in range(graph.first_edge[row], graph.first_edge[row + 1], _EDGES_AT_ONCE):
        for step in range(_EDGES_AT_ONCE):
            place = np.uint64(edge + step)
            heard = load_lanes(nodes, graph.sources[place] * width + block)
            even, odd = odd, add_scaled(even, graph.couplings[place], heard)
    return add_scaled(even, 1, odd)


@inlined
def _add_product(
    totals: FloatArray, rows: FloatArray, count: int, matrix: FloatArray, size: Any, width: Any
) -> None:
    """Add `count` rows of `size` numbers times the matrix. Four share each load of its rows."""
    for row in range(0, count, _ROWS_AT_ONCE):
        for block in range(0, width, LANES):
            at = row * width + block
            first, second = load_lanes(totals, at), load_lanes(totals, at + width)
            third, fourth = load_lanes(totals, at + 2 * width), load_lanes(totals, at + 3 * width)
            for column in range(size):
                lanes, place = load_lanes(matrix, column * width + block), row * size + column
                first = add_scaled(first, rows[np.uint64(place)], lanes)
                second = add_scaled(second, rows[np.uint64(place + size)], lanes)
                third = add_scaled(third, rows[np.uint64(place + 2 * size)], lanes)
                fourth = add_scaled(fourth, rows[np.uint64(place + 3 * size)], lanes)
            store_lanes(totals, at, first)
            store_lanes(totals, at + width, second)
            store_lanes(totals, at + 2 * width, third)
            store_lanes(totals, at + 3 * width, fourth)
