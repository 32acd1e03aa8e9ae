"""What scoring returns."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from analytic.isolation import IsolationFigures
from analytic.kpis import Figures

RESULTS_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Score(Figures):
    """A policy's `isolation_cost`, and the KPIs of its `network`, `tenants` and `slices`.

    Attributes:
        method: The method that was used, never "auto".
        idle: Whether the policy could leave flows waiting.
        half_width: Half the 95% interval of each figure, if it was simulated.
        converged: False if the solver stopped before it reached its tolerance.
        residual: The solver's own measure of its error.
    """

    policy: str
    method: str
    idle: bool
    half_width: Figures | None
    converged: bool
    residual: float | None

    def to_json(self) -> dict[str, Any]:
        return _document(self)


@dataclass(frozen=True)
class IsolationScore(IsolationFigures):
    """A policy's isolation KPIs for each of its `tenants`, and their `mean`.

    Attributes:
        own_load: There is only one provider, so its own load was swept.
        loads: The loads of each provider's sweep, in flows per second.
        sweeps: The score at each of those loads.
    """

    policy: str
    method: str
    idle: bool
    half_width: IsolationFigures | None
    converged: bool
    own_load: bool
    loads: dict[str, list[float]]
    sweeps: dict[str, list[Score]]

    def to_json(self) -> dict[str, Any]:
        return _document(self)


def _document(score: Score | IsolationScore) -> dict[str, Any]:
    fields = asdict(score, dict_factory=lambda items: {k: v for k, v in items if v is not None})
    return plain_json({"policy": score.policy, "method": score.method} | fields)


def plain_json(value: Any) -> Any:
    """JSON has no infinity, so the delay of a slice that is never served becomes null."""
    if isinstance(value, dict):
        return {key: plain_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
