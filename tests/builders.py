"""Small scenarios, and results worked out without the code under test."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from analytic import Network, load_scenario

ROOT = Path(__file__).parents[1]
STATIONS_M = [(0, 0), (346.41, 0), (173.205, 300), (519.615, 300), (692.82, 0), (0, 600)]


def scenario(starts=((0, 20), (0, 20)), load=1.5, max_flows=3, widths=None, name="toy", **radio):
    """One slice per cell, with the given channel starts."""
    tops = np.broadcast_to(max_flows, len(starts)).tolist()
    return {
        "name": name,
        "radio": radio,
        "cells": [
            {"name": f"cell{i}", "x_m": x, "y_m": y, "power_dbm": 45}
            for i, (x, y) in enumerate(STATIONS_M[: len(starts)], 1)
        ],
        "providers": [{"name": "sp1", "arrival_rate": load, "flow_size_mbit": 80}],
        "slices": [
            {
                "name": f"s{i + 1}",
                "cell": f"cell{i + 1}",
                "mvno": "mvno1",
                "provider": "sp1",
                "channel_width_mhz": widths[i] if widths else 20,
                "channel_starts_mhz": list(own),
                "max_flows": tops[i],
            }
            for i, own in enumerate(starts)
        ],
    }


def apart(load=6.0):
    """Two slices that share no frequency."""
    return scenario(((0, 20), (40, 60)), load, max_flows=5)


def changed(name, **keys):
    """A built-in scenario with keys replaced in every slice."""
    document = load_scenario(name).to_mapping()
    return document | {"slices": [slice_ | keys for slice_ in document["slices"]]}


@st.composite
def small_scenarios(draw, most_cells=3, most_channels=3):
    """Unequal widths and offsets, so that channels overlap in part."""
    cells = draw(st.integers(2, most_cells))
    widths = [draw(st.sampled_from([10, 20, 30])) for _ in range(cells)]
    starts = [
        (draw(st.sampled_from([0, 5, 20])) + width * np.arange(draw(st.integers(1, most_channels))))
        for width in widths
    ]
    document = scenario(
        [own.tolist() for own in starts],
        max_flows=[draw(st.integers(1, 4)) for _ in range(cells)],
        widths=widths,
        noise_rise_db=draw(st.sampled_from([0, 15, 30])),
    )
    network = Network(document)
    capacity = network.service_rates(np.ones((1, network.num_channels), bool)).sum()
    return load_scenario(document, loads={"sp1": capacity * draw(st.floats(0.2, 1.2))})


def shared_cells(seed, hot_spots=False):
    """A random small scenario for the control task: two cells, each with two unlike slices."""
    generator = np.random.default_rng(seed)
    document = load_scenario("two-cells").to_mapping() | {"name": f"shared-{seed}"}
    document["radio"]["noise_rise_db"] = int(generator.choice([0, 10, 20]))
    for first in (0, 2):
        starts = (20 * generator.permutation(3) + generator.choice([0, 0, 10])).tolist()
        cut = generator.integers(1, 3)
        for slice_, own in zip(
            document["slices"][first:], (starts[:cut], starts[cut:]), strict=False
        ):
            slice_ |= {"channel_starts_mhz": own, "max_flows": int(generator.integers(2, 6))}
    for provider in document["providers"]:
        size_mbit, west = int(generator.choice([10, 20, 40, 80])), generator.integers(25, 76) / 100
        provider["cell_shares"] = {"west": west, "east": 1 - west}
        provider |= {
            "flow_size_mbit": size_mbit,
            "arrival_rate": generator.uniform(60, 150) / size_mbit,
        }
    if hot_spots:
        del document["providers"][0]["cell_shares"]
        document["providers"][0]["hot_spots"] = [
            {"x_m": 150, "y_m": 0, "radius_m": 60, "share": 0.7}
        ]
    return document


def with_slas(source, *limits_s):
    document = load_scenario(source).to_mapping()
    for provider, limit_s in zip(document["providers"], limits_s, strict=False):
        provider["max_delay_s"] = limit_s
    return document


def mmck(arrival_rate, flow_rate, servers, capacity):
    """The textbook M/M/c/K queue: its mean delay, mean wait and blocking probability."""
    offered = arrival_rate / flow_rate
    weights = [
        offered**n / math.factorial(min(n, servers)) / servers ** max(n - servers, 0)
        for n in range(capacity + 1)
    ]
    blocking = weights[-1] / sum(weights)
    delay_s = (
        sum(n * w for n, w in enumerate(weights)) / sum(weights) / arrival_rate / (1 - blocking)
    )
    return delay_s, delay_s - 1 / flow_rate, blocking


def python(*arguments, check=True, **options):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=400,
        **options,
    )
    assert not check or result.returncode == 0, result.stderr[-3000:]
    return result


def one_carrier(*slices, radio=None, **provider):
    """A cell of 18 MHz that gives every user 2 bit/s/Hz, so 36 Mbit/s. A slice is a tenant."""
    flat = {"prbs": 100, "link_curve": [[0, 2]]}
    return {
        "name": "one-carrier",
        "radio": flat if radio is None else radio,
        "cells": [{"name": "c", "x_m": 0, "y_m": 0, "power_dbm": 40}],
        "providers": [
            {"name": f"p{n}", "arrival_rate": 1, "flow_size_mbit": 9} | provider
            for n in range(len(slices))
        ],
        "slices": [
            {"name": f"s{n}", "provider": f"p{n}", "mvno": "m", "max_flows": 8} | keys
            for n, keys in enumerate(slices)
        ],
    }


def with_quotas(seed, hot_spots=False):
    """`shared_cells`, with random ratios and priorities."""
    generator, document = np.random.default_rng([seed, 1]), shared_cells(seed, hot_spots)
    for slice_ in document["slices"]:
        dedicated, least = np.sort(generator.choice([0, 0, 10, 25, 45], 2)).tolist()
        slice_ |= {"dedicated_ratio": dedicated, "min_ratio": least}
        slice_ |= {"max_ratio": int(generator.choice([50, 80, 100]))}
        slice_ |= {"priority": int(generator.integers(2))}
    return document
