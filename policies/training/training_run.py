"""What training returns."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from analytic import Network
from policies.policy import Policy
from policies.result_files import plain_json
from policies.scoring.scores import IsolationScore, Score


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
        results = [] if self.isolation else [score.to_json() for score in self.scores]
        for score, swept in zip(self.scores, self.isolation, strict=False):
            result = score.to_json()
            for tenant, kpis in swept.tenants.items():
                result["tenants"][tenant] |= asdict(kpis)
            sweep = {k: v for k, v in swept.to_json().items() if k not in ("policy", "sweeps")}
            results.append(result | {"isolation": sweep})
        return plain_json({"scenario": self.network.scenario.name, "results": results})
