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

import numpy as np

import policies
from policies.tasks.control.baselines import Proportional
from policies.tasks.control.best_static import BestStatic
from ranslice_gym import ControlTask, MeasuredLoad
from tests.builders import shared_cells

SHIFTS_H, PEAK_UTILISATION = {"broadband": 0, "low-latency": 16, "messages": 8}, 0.6
TRAINING_DAYS, SCORED_DAYS = "1-4", "5-7"
TASK = {"period_s": 0.5, "reslice": True, "report_delay": 1}
_TRIED: dict[str, dict[tuple[float, ...], policies.Score]] = {}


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
    """A pattern search over its memory, its weights and its part left off, in logarithms.

    With a limit, it is for the least spectrum, and starts from the fewest violations.
    """
    known = _TRIED.setdefault(repr(traffic), {})

    def made(point: tuple[float, ...]) -> Proportional:
        memory, *weights, off = np.exp2(point)
        return Proportional(max(memory, 1), dict(zip(SHIFTS_H, [1, *weights], strict=True)), off)

    def scored(point: tuple[float, ...]) -> policies.Score:
        if point not in known:
            options = traffic | {"flows": 200_000, "seed": 100}
            (known[point],) = policies.evaluate("three-services", made(point), **options, **TASK)
        return known[point]

    def violations(point: tuple[float, ...]) -> float:
        return scored(point).sla_violations.value

    def spectrum(point: tuple[float, ...]) -> float:
        share = violations(point) / (limit or 1)
        return scored(point).network.spectrum + 0.01 * share + 10 * max(share - 1, 0)

    best = (3.0, 0.0, 0.0, -3.0)
    stages = [(violations, step) for step in (2.0, 1.0, 0.5)]
    for cost, step in stages + [(spectrum, step) for step in (1.0, 0.5, 0.25) if limit]:
        while True:
            around = [tuple(best + sign * step * unit) for unit in np.eye(4) for sign in (1, -1)]
            better = next((own for own in around if cost(own) < cost(best)), None)
            if better is None:
                break
            best = better
    print(
        f"proportional: memory, two weights and off {np.exp2(best).round(2)}, of {len(known)} tried"
    )
    return made(best)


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
    found = policies.evaluate("three-services", [*baselines, "static", "max-weight"], **options)
    better = baselines[int(np.argmin([score.sla_violations.value for score in found[:3]]))]
    for score in found + policies.evaluate("three-services", [better, *agents], **options):
        share, change = score.sla_violations, score.sla_violations_over_first
        print(
            f"{score.policy}: {share.value:.2%} ±{100 * share.half_width:.2f}, against the first "
            f"{100 * change.value:+.2f} ±{100 * change.half_width:.2f} points"
        )


def constrained(agents: list[str]) -> None:
    chosen, options = [tuned_proportional({}), "proportional", "max-weight"], dict(TASK)
    chosen[0].name = "proportional, for the fewest violations"
    if agents:
        limit = policies.load_policy(agents[0], "three-services").training["max_violations"]
        sparing, options["max_violations"] = tuned_proportional({}, limit), limit
        sparing.name = "proportional, for the least spectrum"
        chosen += [sparing, "best-static", *agents]
    for score in policies.evaluate("three-services", chosen, flows=2_000_000, seed=1, **options):
        share, change = score.sla_violations, score.sla_violations_over_first
        print(
            f"{score.policy}: {share.value:.3%} ±{100 * share.half_width:.3f}, against the first "
            f"{100 * change.value:+.3f} ±{100 * change.half_width:.3f} points, spectrum "
            f"{score.network.spectrum:.3f} ±{score.half_width.network.spectrum:.3f}"
        )


if __name__ == "__main__":
    if sys.argv[1] == "small":
        small(range(int(sys.argv[2])))
    elif sys.argv[1] == "constrained":
        constrained(sys.argv[2:])
    else:
        measured(sys.argv[2], sys.argv[3:])
