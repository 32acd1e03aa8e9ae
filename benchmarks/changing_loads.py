"""Random cases with a daily or measured load, and their true figures by other means.

The forward equations give what follows from the flow counts. Plain simulation of whole cycles
gives the late flows, and every figure of a controller that reacts.
"""

import math
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

import analytic
import policies
from analytic.network.network import saturated_rates
from policies.loading import resolve
from policies.scoring.methods import Settings, driver_of
from ranslice_gym import MeasuredLoad, Snapshot
from ranslice_gym.sim.runs import Runs
from ranslice_gym.sim.windows import RUNS

KINDS = ("daily", "short cycle", "bursts", "tipping", "partial cover")
_REFERENCE_FLOWS, _STEPS_PER_ROW = 6_000_000, 6
# In a periodic task each of a score's runs may cover a whole cycle. The truth must be far better.
_FEWEST_PERIODIC_CYCLES = 20 * RUNS


class Case(NamedTuple):
    """Every slice has a provider of its own.

    Attributes:
        names: The policy that is judged, and one that it is compared with.
        options: For `evaluate`.
        factors: On each slice's stated load, shape (rows of the cycle, slices).
    """

    kind: str
    scenario: analytic.Scenario
    names: list[Any]
    options: dict[str, Any]
    factors: np.ndarray
    cycle_s: float


class Averages(NamedTuple):
    """Over the cycle, by slice: the time at each count, and flows per second."""

    distribution: np.ndarray
    blocked: np.ndarray
    late: np.ndarray | None = None


def random_case(number: int, seed: int, folder: Path) -> Case:
    """The kinds take turns, and so do the tasks."""
    generator, kind = np.random.default_rng([seed, number, 1]), KINDS[number % len(KINDS)]
    document, tips = _random_network(kind == "tipping", generator), kind == "tipping"
    network = analytic.Network(document)
    capacity, flows = saturated_rates(network), int(generator.choice([20_000, 50_000]))
    factors = _random_factors(kind, network.num_slices, generator)
    least, most = {"tipping": (1.3, 1.7), "bursts": (0.1, 0.5)}.get(kind, (0.6, 1.6))
    usual = np.median(factors, axis=0) if kind in ("bursts", "tipping") else factors.max(axis=0)
    rates = capacity * generator.uniform(least, most, 1 if tips else len(capacity)) / usual
    least, most = {"short cycle": (3, 100), "daily": (300, 2e4), "tipping": (300, 5e4)}.get(
        kind, (2e4, 1.5e5)
    )
    cycle_s = math.exp(generator.uniform(math.log(least), math.log(most))) / rates.sum()
    flow_s = network.channel_count / capacity
    for provider, rate, own_s in zip(document["providers"], rates, flow_s, strict=True):
        provider |= {"arrival_rate": rate, "max_delay_s": own_s * generator.uniform(1.5, 6)}
    options: dict[str, Any] = {"flows": flows, "seed": number}
    if kind in ("bursts", "partial cover"):
        options["measured_load"] = _as_measured(factors, cycle_s, folder / f"{seed}-{number}.csv")
    else:
        document["day_s"] = cycle_s
        for provider, own in zip(document["providers"], factors.T, strict=True):
            provider["daily_load"] = own.tolist()
    names = ["lt", "max-weight"]
    if number % 2:
        names = ["max-weight" if tips else "proportional", "static"]
        options |= {"period_s": generator.uniform(2, 8) / rates.sum(), "reslice": True}
    return Case(kind, analytic.load_scenario(document), names, options, factors, cycle_s)


def _random_network(tips: bool, generator: np.random.Generator) -> dict[str, Any]:
    """Two slices with long buffers, or three of which two share a cell."""
    cells = [0, 1] if tips or generator.random() < 0.5 else [0, 1, 0]
    counts = generator.integers(*((10, 19) if tips else (1, 4)), 1 if tips else len(cells))
    width, slices = 5 if tips else 20, []
    for index, count in enumerate(np.broadcast_to(counts, len(cells)).tolist()):
        first = counts[0] if index == 2 else 0
        room = generator.integers(2, 9) if tips else generator.integers(6 if cells[2:] else 22)
        slices.append(
            {"name": f"s{index}", "cell": f"c{cells[index]}", "provider": f"p{index}", "mvno": "m"}
            | {"channel_width_mhz": width, "max_flows": count + int(room)}
            | {"channel_starts_mhz": (width * (first + np.arange(count))).tolist()}
        )
    sizes = [80] * 2 if tips else generator.choice([10, 40, 80], len(cells)).tolist()
    return {
        "radio": {"noise_rise_db": 0 if tips else float(generator.choice([0, 10, 20]))},
        "cells": [{"name": f"c{n}", "x_m": 346.41 * n, "y_m": 0, "power_dbm": 45} for n in (0, 1)],
        "providers": [
            {"name": f"p{n}", "arrival_rate": 1, "flow_size_mbit": size}
            | {"cell_shares": {f"c{cells[n]}": 1}}
            for n, size in enumerate(sizes)
        ],
        "slices": slices,
    }


def _random_factors(kind: str, slices: int, generator: np.random.Generator) -> np.ndarray:
    """With a mean of 1. A burst hits one slice or all, and a day may have hours with no load."""
    days, rows = (7, 336) if kind in ("bursts", "partial cover") else (1, 24)
    phases = generator.random(1 if kind == "tipping" else slices) * np.ones(slices)
    wave = np.sin(2 * np.pi * (np.arange(rows)[:, None] * days / rows + phases))
    least, most = {"tipping": (0, 0.3), "bursts": (0, 0.3)}.get(kind, (0.3, 1.4))
    factors = (1 + generator.uniform(least, most) * wave).clip(0)
    if kind == "partial cover":
        factors *= generator.lognormal(0, 0.25, factors.shape)
    for _ in range(generator.integers(1, 4) if kind == "bursts" else 0):
        first, hit = generator.integers(rows), generator.integers(slices + 1)
        own = slice(hit, hit + 1) if hit < slices else slice(None)
        factors[first : first + generator.integers(1, 3), own] *= generator.uniform(3, 15)
    return factors / factors.mean(axis=0)


def _as_measured(factors: np.ndarray, cycle_s: float, path: Path) -> list[MeasuredLoad]:
    names, start = [f"p{index}" for index in range(factors.shape[1])], datetime(2024, 1, 1)
    rows = [[start + timedelta(minutes=30 * n), *row] for n, row in enumerate(factors.tolist())]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [["time", *names], *rows]))
    speed_up = 1_800 * len(factors) / cycle_s
    return [MeasuredLoad(path, name, provider=name, speed_up=speed_up) for name in names]


def true_figures(case: Case) -> dict[str, np.ndarray]:
    """The first policy's. Each KPI is given for the network, and then for each slice."""
    network = analytic.Network(case.scenario)
    found, other = _simulated(case, network), solved(case, network, case.names[1])
    if "period_s" not in case.options:
        found = solved(case, network, case.names[0])._replace(late=found.late)
    elif network.num_channels == len(case.scenario.cells):
        # With one channel in each cell a controller has no choice, so the difference is just 0.
        found = other._replace(late=found.late)
    offered, counts = network.arrival_rate, np.arange(found.distribution.shape[1])
    admitted = offered - found.blocked
    by_slice = {
        "delay_s": (found.distribution @ counts / admitted, offered / offered.sum()),
        "blocking": (found.blocked / offered, offered / offered.sum()),
        "throughput_mbps": (admitted * network.flow_size_mbit, np.ones(len(offered))),
        "late": (found.late / admitted, admitted / admitted.sum()),
    }
    cost = cost_of(network, found.distribution)
    return {name: np.append(own @ weights, own) for name, (own, weights) in by_slice.items()} | {
        "cost": cost,
        "difference": cost_of(network, other.distribution) - cost,
        "violations": np.mean((found.blocked + found.late) / offered),
    }


def cost_of(network: analytic.Network, distribution: np.ndarray) -> float:
    """Against each slice's M/M/Q/K queue at its stated load."""
    costs, loads = [], network.arrival_rate * network.flow_size_mbit / network.clear_rate_mbps
    for own, load, channels, top in zip(
        distribution, loads, network.channel_count, network.max_flows, strict=True
    ):
        counts = np.arange(top + 1)
        ideal = np.append(1, np.cumprod(load / np.minimum(counts[1:], channels)))
        ideal /= ideal.sum()
        lost = (own[top] - ideal[top]) / (1 - ideal[top])
        costs.append(own[counts] @ counts / (ideal @ counts) + lost)
    return float(np.mean(costs))


def solved(case: Case, network: analytic.Network, name: str) -> Averages:
    """The periodic solution of the forward equations, in steps of the Radau IIA method."""
    shape = network.max_flows + 1
    states = np.indices(shape).reshape(len(shape), -1).T.copy()
    service = network.service_rates(_active(case, network, name, states))
    strides = [int(shape[index + 1 :].prod()) for index in range(len(shape))]
    has_room, step_s = states < network.max_flows, case.cycle_s / len(case.factors) / _STEPS_PER_ROW
    pole = 2 + 2**0.5 * 1j
    residue = (6 + 2 * pole) / (pole - pole.conjugate())

    @cache
    def solver(row: int) -> Any:
        up = has_room * network.arrival_rate * case.factors[row]
        bands = [up[:-n, i] for i, n in enumerate(strides)]
        bands += [service[n:, i] for i, n in enumerate(strides)] + [-(up + service).sum(axis=1)]
        rates = sparse.diags_array(bands, offsets=[-n for n in strides] + strides + [0])
        return splu(
            step_s * rates.tocsc() - pole * sparse.eye_array(len(states), format="csc")
        ).solve

    def cycle(now: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = np.zeros((len(case.factors), len(states)))
        for row in np.repeat(range(len(means)), _STEPS_PER_ROW):
            solved = 2 * residue * solver(row)(now + 0j)
            now = solved.real
            means[row] += (solved / pole).real / _STEPS_PER_ROW
        return now, means

    even = np.full(len(states), 1 / len(states))
    change = LinearOperator(
        (len(even),) * 2, lambda x: x - cycle(x)[0] + even * x.sum(), dtype=float
    )
    start, failed = gmres(change, even, rtol=1e-10, restart=200)
    assert not failed
    means = cycle(start)[1]
    return Averages(
        np.array([np.bincount(own, means.mean(axis=0), shape.max()) for own in states.T]),
        network.arrival_rate * (means @ ~has_room * case.factors).mean(axis=0),
    )


def _active(case: Case, network: analytic.Network, name: str, states: np.ndarray) -> np.ndarray:
    """Each slice's best-scored channels. Under "static" those are its first."""
    scores = np.tile(-np.arange(network.num_channels), (len(states), 1))
    if name != "static":
        # The seed settles the LT's ties, which can move its cost by a tenth.
        policy = policies.load_policy(name, case.scenario, seed=case.options["seed"])
        policy.prepare(network, False, case.options["seed"])
        scores = np.asarray(policy.act(Snapshot(network, states)), float)
    parts = np.split(-scores, network.channel_count.cumsum()[:-1], axis=1)
    ranks = np.hstack([own.argsort(kind="stable").argsort() for own in parts])
    return ranks < states[:, network.slice_of_channel]


def _simulated(case: Case, network: analytic.Network) -> Averages:
    """Runs of whole cycles, one after another, of which the first fifth or more are left out."""
    keywords = {key: own for key, own in case.options.items() if key not in ("flows", "seed")}
    seed = case.options["seed"]
    (candidate,) = resolve(network, case.names[0], keywords, seed).candidates
    cycles = math.ceil(_REFERENCE_FLOWS / case.cycle_s / network.arrival_rate.sum())
    cycles = max(cycles, _FEWEST_PERIODIC_CYCLES if "period_s" in case.options else 1)
    size, setup = min(cycles, 32 if case.kind == "tipping" else 128), candidate.options
    runs = Runs(network, setup, 1, size, "", setup.traffic.cycle(network))
    driver = driver_of(candidate, Settings(seed=seed))
    runs.start(np.random.default_rng([seed, 99]))
    driver.begin(runs)
    span_s = runs.whole(math.ceil(cycles / size) * case.cycle_s)
    from_s = runs.whole(span_s / 4)
    runs.watch(from_s, from_s + span_s)
    runs.run(driver, lambda: None)
    distribution = runs.per_second(runs.tally.seconds_at)
    arrived, blocked, late = runs.tally.flow_counts[0].T
    return Averages(distribution[0], *(network.arrival_rate * [blocked, late] / arrived))
