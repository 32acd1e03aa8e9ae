"""The ways to find a policy's long-run state, and which applies to what."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from analytic.core.errors import MethodError, check_choice, check_count, check_seed
from analytic.metrics.occupancy import Occupancy
from policies.adapters.claims import is_ours
from policies.adapters.external import ExternalPolicy
from policies.agents.learned import LearnedPolicy
from policies.policy import scores_label, unwrapped
from policies.tasks.base import Candidate
from policies.tasks.periodic.baselines import Fixed
from policies.tasks.registry import toolkit_of
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS, simulate
from ranslice_gym.sim.runs import Driver, FixedDriver, SnapshotDriver

METHODS = ("auto", "exact", "simulation", "algorithm1", "averaged-interference")
MIN_FLOWS, MAX_FLOWS = 1_000, 10**10
_MAX_TABULATED_STATES = 20_000


@dataclass(frozen=True)
class Settings:
    """How to score. See `evaluate`."""

    method: str = "auto"
    flows: int = DEFAULT_FLOWS
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_count("flows", self.flows, MIN_FLOWS, MAX_FLOWS)
        check_seed(self.seed)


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


def find_occupancy(
    candidate: Candidate,
    method: str,
    settings: Settings,
    progress: Callable[[int, int], None] = lambda done, planned: None,
) -> Occupancy:
    policy, network, options = candidate
    candidate.prepare(settings.seed)
    if method != "simulation":
        return toolkit_of(candidate.task).solve(candidate, method, settings.seed)
    driver, source = driver_of(candidate, settings), scores_label(policy)
    flows, seed = settings.flows, settings.seed
    is_baseline = is_ours(policy) and not isinstance(policy, LearnedPolicy)
    is_costly = not (is_baseline or _tabulates(candidate, flows))
    return simulate(
        network,
        driver,
        options,
        flows=flows,
        seed=seed,
        is_costly=is_costly,
        source=source,
        progress=progress,
    )


def driver_of(candidate: Candidate, settings: Settings) -> Driver:
    """What takes the policy's decisions in a simulation."""
    policy, seed = candidate.policy, settings.seed
    if isinstance(policy, ExternalPolicy):
        return policy.driver(candidate.network, candidate.task, seed)
    if isinstance(policy, Fixed):
        return FixedDriver(policy.act, lambda: candidate.prepare(seed))
    tabulates = _tabulates(candidate, settings.flows)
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
