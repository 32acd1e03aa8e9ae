"""The facts about a network that decide what can be done with it."""

import math
from typing import Any

import numpy as np

from analytic.core.arrays import IntArray
from analytic.network.network import Network, saturated_rates
from analytic.network.radio.rate_tables import components
from analytic.network.scenario.loading import ScenarioSource
from analytic.network.scenario.schema import OVERLAP_TOLERANCE_MHZ
from analytic.network.scenario.validation import Scenario
from analytic.queueing.state_space import count_in_words, state_spaces

# Larger counts are given as text, since JSON readers would round them and Python may refuse them.
_LARGEST_PLAIN_COUNT = 10**15


def sizes(scenario: Scenario) -> dict[str, int | str]:
    """Counts that need no radio model. `states` is that of the largest group of slices."""
    slices = scenario.slices
    states = max(math.prod(slices[i].max_flows + 1 for i in group) for group in _groups(scenario))
    return {
        "cells": len(scenario.cells),
        "slices": len(slices),
        "channels": sum(len(slice_.channel_starts_mhz) for slice_ in slices),
        "states": _count(states),
    }


def describe_scenario(scenario: ScenarioSource) -> dict[str, Any]:
    """Find a scenario's rates, offered loads and sizes, as `ranslice scenario show` prints them.

    An offered load is a slice's traffic over its capacity. The keys that begin with `clear` are for
    interference-free channels, and those with `interfered` for all channels transmitting.

    Args:
        scenario: A built-in name, a TOML file's path, a mapping with its keys, or a `Scenario`.

    Returns:
        A dictionary in plain JSON types. `scenario` is the name, and `uncovered_share` the share of
            users with no coverage. `slices` has, by name, each slice's `cell`, `tenant`,
            `channels`, `max_flows`, `arrival_rate` (flows per second), `clear_rate_mbps` and
            `interfered_rate_mbps` (Mbit/s per channel), `clear_load` and `interfered_load`.
            `groups` has, for each group of slices that interact, its `slices`, the `states` of its
            continuous-time Markov chain (CTMC), and `lt_rows`, the rows of its lookup table (LT).
            Counts from 10^15 up are text.

    Raises:
        ScenarioError: If the scenario cannot be read or is not valid.

    Example:
        >>> from analytic import describe_scenario
        >>> describe_scenario("paper-single")["groups"][0]["states"]
        1331
    """
    network = Network(scenario)
    scenario = network.scenario
    saturated = saturated_rates(network)
    interference_free = network.channel_count * network.clear_rate_mbps / network.flow_size_mbit
    figures = {
        "arrival_rate": network.arrival_rate,
        "clear_rate_mbps": network.clear_rate_mbps,
        "interfered_rate_mbps": network.clear_rate_mbps * saturated / interference_free,
        "clear_load": network.arrival_rate / interference_free,
        "interfered_load": network.arrival_rate / saturated,
    }
    slices = {
        slice_.name: {
            "cell": slice_.cell,
            "tenant": slice_.tenant,
            "channels": int(network.channel_count[index]),
            "max_flows": slice_.max_flows,
        }
        | {key: float(values[index]) for key, values in figures.items()}
        for index, slice_ in enumerate(scenario.slices)
    }
    groups = [
        {
            "slices": [scenario.slices[index].name for index in space.slices],
            "states": _count(space.size),
            "lt_rows": _count(space.without_waiting().size),
        }
        for space in state_spaces(network, unloaded=True)
    ]
    return {
        "scenario": scenario.name,
        "slices": slices,
        "groups": groups,
        "uncovered_share": network.uncovered_share,
    }


def _groups(scenario: Scenario) -> list[IntArray]:
    """Slices whose channels overlap, directly or through others, however far apart they are."""
    channels = [
        (start, start + slice_.channel_width_mhz, index)
        for index, slice_ in enumerate(scenario.slices)
        for start in slice_.channel_starts_mhz
    ]
    start_mhz, end_mhz, owner = map(np.array, zip(*sorted(channels), strict=True))
    joined = np.maximum.accumulate(end_mhz)[:-1] - start_mhz[1:] > OVERLAP_TOLERANCE_MHZ
    labels = components(len(scenario.slices), owner[:-1][joined], owner[1:][joined])
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _count(count: int) -> int | str:
    return count if count < _LARGEST_PLAIN_COUNT else count_in_words(count)
