"""What training returns, and the plot of its learning curve."""

from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import Any

from analytic import Network
from analytic.core.number_text import number
from policies.policy import Policy
from policies.result_files import plain_json
from policies.scoring.files import task_words
from policies.scoring.scores import IsolationScore, Score
from policies.training.settings import config_for


@dataclass(frozen=True)
class CurvePoint:
    """A point of a learning curve.

    Attributes:
        steps: The environment steps so far.
        return_per_second: The environment's mean reward since the last point, exploration included:
            per simulated second, or for a controller per period. None if no time has passed.
        isolation_cost: The deterministic agent's exact isolation cost, where that is quick to find,
            and else None.
    """

    steps: int
    return_per_second: float | None
    isolation_cost: float | None


@dataclass(frozen=True)
class TrainingRun:
    """A finished training run, as `train` returns it.

    Attributes:
        agent: The final agent, as a policy.
        folder: Where it is saved. This path also serves as a policy.
        network: The radio network that it was trained on.
        settings: The arguments of `train` that shape the agent, with the defaults filled in.
        curve: The learning curve.
        scores: The baselines' scores, then the agent's, which is last. Empty with `report=False`.
        isolation: The same policies' isolation over the load sweeps. Empty for a controller, and
            with `report=False`.
    """

    agent: Policy
    folder: Path
    network: Network
    settings: dict[str, Any]
    curve: list[CurvePoint]
    scores: list[Score] = field(default_factory=list)
    isolation: list[IsolationScore] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        """Give the scores in plain JSON types, as the run's results.json has them.

        Returns:
            The `scenario`, and as `results` each policy's score, in which each tenant also has its
                isolation KPIs.
        """
        results = [score.to_json() for score in self.scores]
        for result, swept in zip(results, self.isolation, strict=False):
            for tenant, kpis in swept.tenants.items():
                result["tenants"][tenant] |= asdict(kpis)
            sweep = {k: v for k, v in swept.to_json().items() if k not in ("policy", "sweeps")}
            result["isolation"] = sweep
        return plain_json({"scenario": self.network.scenario.name, "results": results})


def plot_learning_curve(path: Path, run: TrainingRun) -> None:
    # Imported here, because matplotlib takes a second to load.
    from matplotlib.ticker import EngFormatter

    from ranslice_gym.rendering.plots import colour, drawing, finite

    steps, costs, meaning = curve_of(run)
    is_sla = run.settings["reward"] == "sla"
    scale, what = (100, "SLA violations in %") if is_sla else (1, "isolation cost")
    what = "mean reward (higher is better)" if _has_own_reward(run) else f"{what} (lower is better)"
    with drawing(path, size=(7.5, 4.5)) as figure:
        axes = figure.subplots()
        axes.plot(steps, scale * finite(costs), "o-", color=colour(0), label=f"agent: {meaning}")
        for index, (name, cost) in enumerate(levels_of(run).items(), 1):
            text = f"{name}: {number(scale * cost, digits=3 if is_sla else 4)}"
            axes.axhline(scale * cost, linestyle="--", color=colour(index), label=text)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.set(xlabel="environment steps", ylabel=what, xlim=(0, None))
        algo, seed, task = run.settings["algo"], run.settings["seed"], task_words(run.scores)
        axes.set_title(f"{algo} on {run.network.scenario.name}, seed {seed}{task}")
        figure.legend(loc="outside lower center", ncols=2)


def curve_of(run: TrainingRun) -> tuple[list[int], list[float], str]:
    """Steps, isolation costs or shares of SLA violations, and how those were found."""
    if _has_exact_curve(run):
        exact = {p.steps: p.isolation_cost for p in run.curve if p.isolation_cost is not None}
        return list(exact), list(exact.values()), "exact"
    reward = run.settings["reward"]
    reference = levels_of(run)["LT"] if reward == "lt" else float(reward != "sla")
    points = [point for point in _settled(run) if point.return_per_second is not None]
    costs = [reference - (point.return_per_second or 0.0) for point in points]
    if _has_own_reward(run):
        costs = [reference - cost for cost in costs]
    meaning = "from its return while exploring"
    if run.settings.get("reassignment_cost"):
        meaning += ",\nwith the price of its reassignments"
    if run.settings["vary_loads"] and not run.isolation:
        meaning += ",\nat varied loads, unlike the dashed lines"
    return [point.steps for point in points], costs, meaning


def levels_of(run: TrainingRun) -> dict[str, float]:
    """The figures to draw beside the learning curve, in the curve's own unit."""
    *baselines, agent = run.scores
    if _has_own_reward(run):
        return {}
    named = {"LT": baselines[-1]} if run.isolation else {s.policy: s for s in baselines}
    if not _has_exact_curve(run):
        if run.settings["vary_loads"] and run.isolation:
            sweeps = run.isolation[-2].sweeps.values()
            return {"LT": fmean(point.isolation_cost for sweep in sweeps for point in sweep)}
        named["final agent"] = agent
    if run.settings["reward"] == "sla":
        return {name: s.sla_violations.value for name, s in named.items() if s.sla_violations}
    levels = {name: score.isolation_cost for name, score in named.items()}
    return levels | ({"optimum": agent.gap.optimal_cost} if agent.gap else {})


def _settled(run: TrainingRun) -> list[CurvePoint]:
    """All episodes begin together, with short queues, which would flatter the first returns."""
    config = config_for(run.network, run.settings)
    steps = config.settling_steps * config.sub_environments
    return [point for last, point in pairwise(run.curve) if last.steps >= steps] or run.curve[-1:]


def _has_own_reward(run: TrainingRun) -> bool:
    return run.settings["reward"] not in ("isolation", "lt", "cost", "sla")


def _has_exact_curve(run: TrainingRun) -> bool:
    is_cost = run.settings["reward"] != "sla" and not _has_own_reward(run)
    return run.curve[-1].isolation_cost is not None and is_cost
