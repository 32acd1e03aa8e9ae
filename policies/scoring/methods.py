"""The ways to find a policy's long-run state, and which applies to what."""

import math
from dataclasses import dataclass, replace
from functools import partial

from analytic.core.errors import InputError, MethodError, check_choice, check_count, check_seed
from analytic.queueing.occupancy import Occupancy
from policies.adapters.claims import is_ours
from policies.adapters.external import ExternalPolicy
from policies.agents.learned import LearnedPolicy
from policies.jobs import Progress, check_jobs, silent
from policies.periodic.baselines import Fixed
from policies.policy import scores_label, unwrapped
from policies.registry import toolkit_of
from policies.toolkit.base import Candidate
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS, Simulation
from ranslice_gym.sim.runs import Driver, FixedDriver, SnapshotDriver

METHODS = ("auto", "exact", "simulation", "algorithm1", "averaged-interference")
MIN_FLOWS, MAX_FLOWS = 1_000, 10**10
_MAX_TABULATED_STATES, _MOST_PERIODS_PER_FLOW = 20_000, 100_000


@dataclass(frozen=True)
class Settings:
    """How to score. See `evaluate`.

    Attributes:
        budget: The most flows for a simulation that stops by itself, as it does with no `flows`.
    """

    method: str = "auto"
    flows: int | None = None
    seed: int = 0
    jobs: int = -1
    budget: int = DEFAULT_FLOWS

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if self.flows is not None:
            check_count("flows", self.flows, MIN_FLOWS, MAX_FLOWS)
        check_seed(self.seed)
        check_jobs(self.jobs)

    @property
    def most_flows(self) -> int:
        return self.flows or self.budget


def choose_method(candidate: Candidate, method: str) -> str:
    """The method to use. It does little work, so that a refusal comes at once."""
    toolkit, obstacle = toolkit_of(candidate.task), obstacle_to_solving(candidate)
    if method == "auto":
        return "exact" if not obstacle and toolkit.is_quick(candidate) else "simulation"
    if method != "simulation":
        if obstacle:
            raise MethodError(
                f'the method "{method}" needs {obstacle}. Use the method "simulation" instead.'
            )
        toolkit.check_method(candidate, method)
    return method


def obstacle_to_solving(candidate: Candidate) -> str | None:
    _, network, options = candidate
    if not options.flow_model.is_averaged(network.scenario):
        return "the averaged model, with mean rates and exponential sizes, and no periodic devices"
    if not options.traffic.is_constant(network.scenario):
        return "Poisson traffic at a constant load, not a daily or measured one, or a load profile"
    return None


class Finder:
    """Finds one policy's long-run state by one method. A simulation can be asked for more flows."""

    def __init__(self, candidate: Candidate, method: str, settings: Settings) -> None:
        self.candidate, self.method, self._settings = candidate, method, settings
        self._simulation: Simulation | None = None

    def find(self, flows: int, progress: Progress = silent) -> Occupancy:
        candidate, seed = self.candidate, self._settings.seed
        if self.method != "simulation":
            candidate.prepare(seed)
            return toolkit_of(candidate.task).solve(candidate, self.method, seed)
        _check_length(candidate, flows)
        if self._simulation is None or flows > self._simulation.most_flows:
            self._simulation = self._begun(max(flows, self._settings.most_flows))
        task = f"Simulating {candidate.policy.name}"
        return self._simulation.measure(flows, partial(progress, task))

    def forget(self) -> None:
        """Begin anew next time, since the policy's memory now belongs to another simulation."""
        self._simulation = None

    def _begun(self, flows: int) -> Simulation:
        candidate, settings = self.candidate, replace(self._settings, flows=flows)
        candidate.prepare(settings.seed)
        policy, network, options = candidate
        is_baseline = is_ours(policy) and not isinstance(policy, LearnedPolicy)
        return Simulation(
            network,
            driver_of(candidate, settings),
            options,
            flows,
            settings.seed,
            is_costly=not (is_baseline or _tabulates(candidate, flows)),
            reads_only_counts=policy.reads_only_counts,
            source=scores_label(policy),
        )


def _check_length(candidate: Candidate, flows: int) -> None:
    """A load that is tiny by a slip of its unit would take days to simulate."""
    network, period_s = candidate.network, getattr(candidate.task, "period_s", math.inf)
    if 0 < (rate := network.arrival_rate.sum()) < 1 / (_MOST_PERIODS_PER_FLOW * period_s):
        raise InputError(
            f"{network.scenario.name}: at {rate:.2g} flows/s, {flows:,} flows would take "
            f"{flows / rate / period_s:.2g} periods. Check the load and its unit, or the period."
        )


def find_occupancy(candidate: Candidate, method: str, settings: Settings) -> Occupancy:
    return Finder(candidate, method, settings).find(settings.most_flows)


def driver_of(candidate: Candidate, settings: Settings) -> Driver:
    """What takes the policy's decisions in a simulation."""
    policy, seed = candidate.policy, settings.seed
    if isinstance(policy, ExternalPolicy):
        return policy.driver(candidate.network, candidate.task, seed)
    if isinstance(policy, Fixed):
        return FixedDriver(policy.act, lambda: candidate.prepare(seed))
    tabulates = _tabulates(candidate, settings.most_flows)
    return SnapshotDriver(policy.act, lambda: candidate.prepare(seed), tabulates)


def _tabulates(candidate: Candidate, flows: int) -> bool:
    policy, network, options = candidate
    is_small = math.prod((network.max_flows + 1).tolist()) <= min(
        _MAX_TABULATED_STATES, flows // 10
    )
    # An agent that observes the loads would not see them change.
    is_blind = not isinstance(unwrapped(policy), LearnedPolicy)
    is_blind = is_blind or options.traffic.is_constant(network.scenario)
    return is_small and is_blind and is_ours(policy) and policy.reads_only_counts
