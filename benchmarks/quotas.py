"""What a flow costs in the quota task, and how that grows with the network."""

from collections.abc import Callable

import gymnasium as gym
import numpy as np

import policies
from analytic import load_scenario
from analytic.network.layouts.sites import spiral
from benchmarks.environments import stepper
from benchmarks.measuring import in_turn, report, seconds

_SPACING_M, _FLOWS, _WARM_UP_PERIODS = 500, 300_000, 300


def larger_city(sites: int) -> dict:
    """city-services with more sites, at the same spacing and load per cell. It does not wrap."""
    document = load_scenario("city-services").to_mapping() | {"name": f"city-{sites}"}
    sectors, factor = document["cells"][:3], 3 * sites / len(document["cells"])
    places_m = [_SPACING_M * (a + b * np.exp(1j * np.pi / 3)) for a, b in spiral(sites)]
    document["cells"] = [
        cell | {"name": f"site{number}-{sector}", "x_m": round(at.real), "y_m": round(at.imag)}
        for number, at in enumerate(places_m, 1)
        for sector, cell in enumerate(sectors, 1)
    ]
    document["slices"] = [
        {key: value for key, value in slice_.items() if key != "cell"}
        | {"name": slice_["provider"]}
        for slice_ in document["slices"][:3]
    ]
    for provider in document["providers"]:
        provider["arrival_rate"] *= factor
    reach_m = max(map(abs, places_m)) + _SPACING_M
    corners = [[-reach_m, -reach_m], [reach_m, -reach_m], [reach_m, reach_m], [-reach_m, reach_m]]
    return document | {"area": {"polygon_m": corners, "within_m": _SPACING_M / 3**0.5}}


def per_flow() -> None:
    """One environment with its reports, under the scenario's own ratios."""

    def flow_s(scenario: object) -> Callable[[], float]:
        env = gym.make("RanSliceQuota-v0", scenario=scenario, horizon_s=1e9)
        action = np.resize(np.float32([-1, 1]), env.action_space.shape)
        periods = round(_FLOWS / env.unwrapped.network.arrival_rate.sum() / 0.1)
        env.reset(seed=0)
        used = [env.step(action)[4]["prb_utilisation"].sum() for _ in range(3 * _WARM_UP_PERIODS)]
        cells = len(env.unwrapped.network.scenario.cells)
        report(f"{cells} cells, PRB utilisation", [np.mean(used[_WARM_UP_PERIODS:]) / cells], "")

        def run() -> None:
            for _ in range(periods):
                env.step(action)

        return lambda: seconds(run) / _FLOWS

    cartpole = stepper(gym.make("CartPole-v1"), 30_000)
    steps, city_s, large_s = in_turn(7, cartpole, flow_s("city-services"), flow_s(larger_city(70)))
    report("a flow of city-services", 1e6 * city_s, "µs")
    report("over a step of CartPole-v1", city_s * steps, "times")
    report("a flow at 210 cells, over one at 21", large_s / city_s, "times")
    _schedulers()


def _schedulers() -> None:
    def score_s(scheduler: object) -> Callable[[], float]:
        options = {"task": "quota", "flow_scheduler": scheduler, "flows": 100_000, "jobs": 1}
        return lambda: seconds(lambda: policies.evaluate("one-gnb", "static", **options))

    schedulers = "round-robin", "soonest-end", lambda flows: flows.remaining_mbit.argmin()
    equal_s, soonest_s, function_s = in_turn(5, *map(score_s, schedulers))
    report("a score under soonest-end, over round-robin", soonest_s / equal_s, "times")
    report("under a function, over round-robin", function_s / equal_s, "times")
