"""The ways to find a policy's long-run state, and which applies to what."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from analytic.core.errors import InputError, MethodError, check_choice, check_count, check_seed
from analytic.markov.state_space import solvable_spaces, total_states
from analytic.metrics.occupancy import Occupancy
from analytic.network import Network
from analytic.solvers.algorithm1 import (
    check_formula_applies,
    random_service_rates,
    solve_algorithm1,
)
from analytic.solvers.averaged_interference import solve_averaged_interference
from analytic.solvers.exact import solve_exact
from analytic.solvers.exact_random import check_random_solvable, random_state_counts, solve_random
from policies.adapters.external import ExternalPolicy
from policies.agents.sb3_model import LearnedPolicy
from policies.baselines.heuristics import Random
from policies.evaluation import control
from policies.evaluation.claims import checked_rule, is_ours, reads_only_counts
from policies.policy import Policy, idles, scores_label
from ranslice_gym.sim.control_task import ControlTask
from ranslice_gym.sim.cycle_runs import simulate_cycle
from ranslice_gym.sim.flow_model import FlowModel
from ranslice_gym.sim.monte_carlo import DEFAULT_FLOWS, simulate
from ranslice_gym.sim.runs import Driver, SnapshotDriver
from ranslice_gym.traffic.cycles import cycle_schedule, has_daily_load
from ranslice_gym.traffic.measured_load import MeasuredLoad

METHODS = ("auto", "exact", "simulation", "algorithm1", "averaged-interference")
MIN_FLOWS, MAX_FLOWS = 1_000, 10**10
# A chain of this size is solved about as fast as the default simulation runs.
QUICK_STATES = 200_000
_MAX_TABULATED_STATES = 20_000


@dataclass(frozen=True)
class Settings(FlowModel):
    """How to score. See `evaluate`."""

    method: str = "auto"
    idle: bool = False
    flows: int = DEFAULT_FLOWS
    seed: int = 0
    task: ControlTask | None = None
    measured_load: tuple[MeasuredLoad, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, METHODS)
        check_count("flows", self.flows, MIN_FLOWS, MAX_FLOWS)
        check_seed(self.seed)
        if self.task and self.idle:
            raise InputError("A division can always leave channels off, so a period takes no idle.")

    def is_steady(self, network: Network) -> bool:
        """Whether the load is constant."""
        return not (self.measured_load or has_daily_load(network.scenario))

    def task_for(self, policy: Policy) -> ControlTask | None:
        return self.task and control.own_task(policy, self.task)


def choose_method(network: Network, policy: Policy, settings: Settings) -> str:
    """The method to use. It does little work, so that a refusal comes at once."""
    method, is_random = settings.method, _is_random(policy)
    idle, task = idles(policy, settings.idle), settings.task_for(policy)
    if method == "auto":
        is_solved = settings.is_averaged and settings.is_steady(network)
        is_solved = is_solved and (
            control.is_quick(network, policy, task) if task else _is_quick(network, policy, idle)
        )
        return "exact" if is_solved else "simulation"
    if method == "simulation":
        return method
    if not settings.is_averaged:
        raise MethodError(
            f'the method "{method}" needs the averaged model, with mean rates and exponential '
            'sizes. Use the method "simulation" instead.'
        )
    if not settings.is_steady(network):
        raise MethodError(
            f'the method "{method}" needs a constant load, not a measured or a daily one. Use the '
            'method "simulation" instead.'
        )
    if task:
        check_choice("method for the control task:", method, ("auto", "exact", "simulation"))
        control.check_exact(network, policy, task)
        return method
    refusal = f'the method "{method}" does not apply to policy "{policy.name}"'
    if method == "averaged-interference":
        if not is_random:
            instead = "exact" if _is_quick(network, policy, idle) else "simulation"
            raise MethodError(
                f'{refusal}: it takes every channel to be used equally, as only "random" does. '
                f'Use the method "{instead}" instead.'
            )
    elif not (is_random or reads_only_counts(policy, network, idle)):
        raise MethodError(
            f'{refusal}, which depends on more than the flow counts. Use the method "simulation" '
            "instead."
        )
    elif is_random and method == "exact":
        check_random_solvable(network)
    else:
        solvable_spaces(network, policy.separable)
        if is_random:
            check_formula_applies(network)
    return method


def find_occupancy(
    network: Network,
    policy: Policy,
    method: str,
    settings: Settings,
    progress: Callable[[int, int], None] = lambda done, planned: None,
) -> Occupancy:
    idle = idles(policy, settings.idle)
    policy.prepare(network, idle, settings.seed)
    task = settings.task_for(policy)
    if schedule := cycle_schedule(network, settings.measured_load):
        driver, source = driver_of(network, policy, settings), scores_label(policy)
        return simulate_cycle(
            network,
            driver,
            settings,
            schedule,
            idle=idle,
            flows=settings.flows,
            seed=settings.seed,
            source=source,
            task=task,
            progress=progress,
        )
    if method == "simulation":
        is_baseline = is_ours(policy) and not isinstance(policy, LearnedPolicy)
        return simulate(
            network,
            driver_of(network, policy, settings),
            settings,
            idle=idle,
            flows=settings.flows,
            seed=settings.seed,
            is_costly=not (is_baseline or _tabulates(network, policy, settings)),
            source=scores_label(policy),
            task=task,
            progress=progress,
        )
    if task:
        return control.solve(network, policy, task)
    if method == "averaged-interference":
        return solve_averaged_interference(network)
    if _is_random(policy):
        if method == "exact":
            return solve_random(network)
        return solve_algorithm1(network, random_service_rates)
    rule = checked_rule(policy, network, idle, settings.seed)
    if method == "exact":
        return solve_exact(network, rule, idle)
    return solve_algorithm1(network, lambda space: space.service_rates(rule), rule.separable)


def driver_of(network: Network, policy: Policy, settings: Settings) -> Driver:
    """What takes the policy's decisions in a simulation."""
    idle = idles(policy, settings.idle)
    if isinstance(policy, ExternalPolicy):
        return policy.driver(network, idle, settings.seed)
    return SnapshotDriver(
        policy.act,
        lambda: policy.prepare(network, idle, settings.seed),
        _tabulates(network, policy, settings),
    )


def _tabulates(network: Network, policy: Policy, settings: Settings) -> bool:
    states = math.prod((network.max_flows + 1).tolist())
    is_small = states <= min(_MAX_TABULATED_STATES, settings.flows // 10)
    # An agent that observes the loads would not see them change.
    is_blind = settings.is_steady(network) or not isinstance(policy, LearnedPolicy)
    return is_small and is_blind and is_ours(policy) and policy.reads_only_counts


def _is_random(policy: Policy) -> bool:
    # A subclass may act otherwise, and the formulas never ask it.
    return type(policy) is Random


def _is_quick(network: Network, policy: Policy, idle: bool) -> bool:
    if _is_random(policy):
        return sum(random_state_counts(network)) <= QUICK_STATES
    is_small = total_states(network, policy.separable) <= QUICK_STATES
    return is_small and reads_only_counts(policy, network, idle)
