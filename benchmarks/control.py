"""Usage: python -m benchmarks.control small COUNT | measured FILE AGENT... | constrained AGENT...

`small` trains with the defaults on random small scenarios, and gives the exact gap closed.
`measured` scores agents on three-services, on the last days of a file like El Born's. The agents
are trained on the first four, and `proportional` is tuned on those. `best-static` is searched for
on the scored days themselves, with other random numbers, which favours it.
`constrained` tunes `proportional` on three-services for the fewest violations. With the agents'
limit, it then tunes that rule and `best-static` for the least spectrum, and scores them all.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.optimize import differential_evolution

import policies
from benchmarks.quota_agents import described
from policies.control.baselines import BestStatic, Proportional
from ranslice_gym import ControlTask, MeasuredLoad
from tests.builders import shared_cells

SHIFTS_H, PEAK_UTILISATION = {"broadband": 0, "low-latency": 16, "messages": 8}, 0.6
TRAINING_DAYS, SCORED_DAYS = "1-4", "5-7"
TASK = {"period_s": 0.5, "reslice": True, "report_delay": 1}
Point = tuple[float, ...]


def small(seeds: range) -> None:
    for seed in seeds:
        document, period_s = shared_cells(seed, hot_spots=seed % 3 == 2), [0.5, 0.2, 1.0][seed % 3]
        with tempfile.TemporaryDirectory() as folder:
            started_s = time.perf_counter()
            agent = policies.train(
                document, period_s=period_s, reslice=True, out=folder, report=False
            ).agent
            elapsed_s = time.perf_counter() - started_s
        scores = policies.evaluate(document, ["best-static", "max-weight", "optimal", agent])
        costs = ", ".join(f"{score.policy} {score.isolation_cost:.4f}" for score in scores)
        closed = scores[-1].gap_closed.value
        print(
            f"{seed}, {period_s} s: {costs}; closed {closed:.1%} in {elapsed_s:.0f} s", flush=True
        )


def loads(path: str, days: str) -> list[MeasuredLoad]:
    common = {"peak_utilisation": PEAK_UTILISATION, "days": days}
    return [MeasuredLoad(path, provider=name, shift_h=h, **common) for name, h in SHIFTS_H.items()]


def tuned_proportional(traffic: dict, limit: float | None = None) -> Proportional:
    """Its memory, its weights and its part left off, searched for in logarithms.

    It is tuned for the fewest violations, or with a limit for the least spectrum.
    """

    def made(point: Point) -> Proportional:
        memory, *weights, off = np.exp2(point)
        return Proportional(memory, dict(zip(SHIFTS_H, [1, *weights], strict=True)), off)

    @cache
    def cost(point: Point, flows: int = 200_000) -> float:
        options = traffic | TASK | {"flows": flows, "seed": 100}
        (score,) = policies.evaluate("three-services", made(point), **options)
        share = score.sla_violations.value
        return score.network.spectrum + max(share / limit - 1, 0) if limit else share

    best = _evolved(cost, (-4, 0) if limit else (-5, -2))
    tried = cost.cache_info().currsize
    print(f"proportional: memory, two weights and off {np.exp2(best).round(3)}, of {tried} tried")
    return made(best)


def _evolved(cost: Callable[..., float], off_bounds: tuple[float, float]) -> Point:
    """Differential evolution. A search that moves one setting at a time sticks far too soon."""
    bounds = [(0, 7), (0.5, 2.75), (0, 1.5), off_bounds]
    effort = {"maxiter": 6, "popsize": 4, "tol": 0, "polish": False}
    search = differential_evolution(lambda point: cost(tuple(point)), bounds, seed=0, **effort)
    # The best of many on few flows was partly lucky, so it may need to leave less off.
    finalists = search.population[np.argsort(search.population_energies)[:4]]
    checked = partial(cost, flows=1_000_000)
    *rest, off = min(map(tuple, finalists), key=checked)
    return min(((*rest, off - step) for step in (0, 0.2, 0.4, 0.8, 1.6)), key=checked)


def measured(path: str, agents: list[str]) -> None:
    scored = loads(path, SCORED_DAYS)
    tuned = tuned_proportional({"measured_load": loads(path, TRAINING_DAYS)})
    tuned.name = "proportional, tuned"
    baselines = [
        BestStatic(ControlTask.parse({"measured_load": scored}), "sla", effort=3),
        tuned,
        "proportional",
    ]
    options = {"measured_load": scored, "flows": 300_000, "seed": 1} | TASK
    scores = policies.evaluate("three-services", [*baselines, "static", "max-weight"], **options)
    better = baselines[int(np.argmin([score.sla_violations.value for score in scores[:3]]))]
    for score in scores + policies.evaluate("three-services", [better, *agents], **options):
        print(described(score))


def constrained(agents: list[str]) -> None:
    chosen, options = [tuned_proportional({}), "proportional", "max-weight"], dict(TASK)
    chosen[0].name = "proportional, for the fewest violations"
    if agents:
        limit = policies.load_policy(agents[0], "three-services").training["max_violations"]
        sparing, options["max_violations"] = tuned_proportional({}, limit), limit
        sparing.name = "proportional, for the least spectrum"
        chosen += [sparing, "best-static", *agents]
    for score in policies.evaluate("three-services", chosen, flows=2_000_000, seed=1, **options):
        held, half_width = score.network.spectrum, score.half_width.network.spectrum
        print(f"{described(score)}, spectrum {held:.3f} ±{half_width:.3f}")


if __name__ == "__main__":
    if sys.argv[1] == "small":
        small(range(int(sys.argv[2])))
    elif sys.argv[1] == "constrained":
        constrained(sys.argv[2:])
    else:
        measured(sys.argv[2], sys.argv[3:])
