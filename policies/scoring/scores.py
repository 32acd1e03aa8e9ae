"""What scoring returns."""

from dataclasses import asdict, dataclass
from typing import Any

from analytic import Figures, IsolationFigures
from policies.result_files import plain_json
from policies.toolkit.base import ControlGap, Estimate, Gap
from ranslice_gym.control.task import ControlTask
from ranslice_gym.quota.task import QuotaTask


@dataclass(frozen=True)
class _Result:
    def to_json(self) -> dict[str, Any]:
        """Give the result in plain JSON types, as its command prints it with `--json`.

        Returns:
            A dictionary of the attributes that are not None. An infinite figure becomes None.
        """
        fields = asdict(self, dict_factory=lambda items: {k: v for k, v in items if v is not None})
        return plain_json({name: fields[name] for name in ("policy", "method")} | fields)


@dataclass(frozen=True)
class Regime(Figures):
    """The `Figures` of the simulated runs that had one start, in a network that is bistable.

    Attributes:
        half_width: Half the width of each figure's 95% confidence interval.
    """

    half_width: Figures


@dataclass(frozen=True)
class WorstTenant:
    """The tenant that fares worst under a policy, which a mean over tenants can hide.

    Attributes:
        name: Its name, "provider/mvno".
        figure: What it is worst by: its "violations", or where the score has none, its "blocking".
        value: That share of its flows.
        half_width: Half the width of the share's 95% confidence interval, if it was simulated.
    """

    name: str
    figure: str
    value: float
    half_width: float | None


@dataclass(frozen=True)
class Score(Figures, _Result):
    """A policy's performance at one load, as `evaluate` returns it.

    It has the attributes of `Figures`: the `isolation_cost`, and the key performance indicators of
    the `network`, the `tenants`, the `slices` and the `cells`. Differences between simulated
    policies are paired: they use common random numbers, which narrows their confidence intervals.

    Attributes:
        policy: The policy's name.
        method: The method that was used, never "auto". It is "replay" for recorded arrivals.
        idle: Whether the policy could leave flows waiting. If not, it was work-conserving.
        half_width: Half the width of each figure's 95% confidence interval, if it was simulated.
        converged: False if a solver stopped short of its tolerance, or a simulation has `regimes`.
        residual: The solver's own measure of its error, if it has one.
        cost_over_lt: Δ vs LT: its isolation cost minus the lookup table's, if "lt" was scored too.
        gap: The gap from the LT, or in a periodic task from "best-static", to the optimum, if that
            is at hand.
        gap_closed: The share of that gap that it closes, if there is one to close.
        cost_over_first: Δ vs first: its isolation cost minus the first policy's. Given, where the
            LT is absent, in a periodic task or if a precision was asked for.
        regimes: The figures "from_empty" and "from_full", if simulated runs from those two starts
            never met. The score's own then lie between, and their confidence intervals span both.
        starved: The names of the slices that it starves: it serves them far worse than their own
            channels would, even if every neighbour interfered.
        reassignments_per_event: Channels that it takes from their flows, per arrival or completion.
            The approximate methods do not give it.
        task: The control or quota task in which it was scored, or None for the event task.
        sla_violations: The share of flows that were blocked or late, with tenants weighed equally,
            if a provider has a service-level agreement (SLA). It and `late` are always simulated.
        sla_violations_over_first: That share minus the first policy's.
        worst_tenant: The tenant with the most violations, if several have traffic.
        fidelity: The model that it was scored in: "averaged" or "flow".
    """

    policy: str
    method: str
    idle: bool
    half_width: Figures | None
    converged: bool
    residual: float | None
    cost_over_lt: Estimate | None = None
    gap: Gap | ControlGap | None = None
    gap_closed: Estimate | None = None
    cost_over_first: Estimate | None = None
    regimes: dict[str, Regime] | None = None
    starved: tuple[str, ...] = ()
    reassignments_per_event: Estimate | None = None
    task: ControlTask | QuotaTask | None = None
    sla_violations: Estimate | None = None
    sla_violations_over_first: Estimate | None = None
    worst_tenant: WorstTenant | None = None
    fidelity: str = "averaged"


@dataclass(frozen=True)
class IsolationScore(IsolationFigures, _Result):
    """A policy's isolation over the load sweeps, as `isolation` returns it.

    It has the attributes of `IsolationFigures`: the `IsolationKpis` of each of the `tenants`, and
    their `mean`.

    Attributes:
        policy: The policy's name.
        method: The method that was used, never "auto".
        idle: Whether the policy could leave flows waiting. If not, it was work-conserving.
        half_width: Half the width of each figure's 95% confidence interval, if it was simulated.
        converged: Whether the score at every load converged.
        own_load: There is only one provider, so its own load was swept.
        loads: By provider, the loads of its sweep, in flows per second.
        sweeps: By provider, the score at each of those loads.
        fidelity: The model that it was scored in: "averaged" or "flow".
    """

    policy: str
    method: str
    idle: bool
    half_width: IsolationFigures | None
    converged: bool
    own_load: bool
    loads: dict[str, list[float]]
    sweeps: dict[str, list[Score]]
    fidelity: str = "averaged"


@dataclass(frozen=True)
class Capacity(_Result):
    """The most load that a policy carries within a limit on violations, as `capacity` returns it.

    Attributes:
        policy: The policy's name.
        method: How the violations were found, never "auto".
        idle: Whether the policy could leave flows waiting. If not, it was work-conserving.
        task: The control or quota task in which it was scored, or None for the event task.
        converged: False if the search, or the score nearest to its answer, did not settle.
        max_violations: The limit, as a share of flows.
        multiple: The largest multiple of the load that keeps the limit. It is 0 if none does.
        low: The low end of its 95% confidence interval. If it is exact, the multiple itself.
        high: The high end.
        offered_mbps: The mean traffic that is offered at that multiple, in Mbit/s.
        multiples: Those that were scored, in order.
        violations: The share of late or blocked flows at each of them.
        multiple_of: The load that a multiple of 1 stands for, in words.
        base_mbps: The mean traffic of that load, in Mbit/s.
        worst_tenant: As in a `Score`, at the scored multiple that is nearest to the answer.
        fidelity: The model that it was scored in: "averaged" or "flow".
        cells: By name: its `busy_hour` and `busy_mbps`, its `violations` at the capacity, and the
            `multiple`, from `low` to `high`, at which they reach the limit (None if far off).
        late_alone: By tenant, the share of flows that are late even in an empty network.
    """

    policy: str
    method: str
    idle: bool
    task: ControlTask | QuotaTask | None
    converged: bool
    max_violations: float
    multiple: float
    low: float
    high: float
    offered_mbps: float
    multiples: list[float]
    violations: list[Estimate]
    multiple_of: str | None = None
    base_mbps: float | None = None
    worst_tenant: WorstTenant | None = None
    fidelity: str = "averaged"
    cells: dict[str, dict[str, Any]] | None = None
    late_alone: dict[str, float] | None = None
