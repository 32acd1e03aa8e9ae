"""The ways to find a policy's long-run state, and which applies to what."""

from dataclasses import dataclass

from analytic.errors import MethodError, check_choice, check_count, check_seed
from analytic.exact import solve_exact
from analytic.network import Network
from analytic.occupancy import Occupancy
from analytic.state_space import solvable_spaces, state_spaces
from policies.policy import Policy, count_rule, idles, scores_label
from ranslice_gym.flow_model import FlowModel
from ranslice_gym.simulation import DEFAULT_FLOWS, simulate

METHODS = ("auto", "exact", "simulation")
MIN_FLOWS, MAX_FLOWS = 1_000, 10**10
# A chain of this size is solved about as fast as the default simulation runs.
QUICK_STATES = 200_000


@dataclass(frozen=True)
class Settings:
    """How to score. See `evaluate`."""

    method: str = "auto"
    idle: bool = False
    flows: int = DEFAULT_FLOWS
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_count("flows", self.flows, MIN_FLOWS, MAX_FLOWS)
        check_seed(self.seed)


def choose_method(network: Network, policy: Policy, settings: Settings) -> str:
    """The method to use. It does no real work, so that a refusal comes at once."""
    if settings.method == "auto":
        states = sum(space.size for space in state_spaces(network, policy.separable))
        return "exact" if policy.reads_only_counts and states <= QUICK_STATES else "simulation"
    if settings.method == "exact":
        if not policy.reads_only_counts:
            raise MethodError(
                f'the method "exact" does not apply to policy "{policy.name}", which depends on more '
                'than the flow counts. Use the method "simulation" instead.'
            )
        solvable_spaces(network, policy.separable)
    return settings.method


def find_occupancy(network: Network, policy: Policy, method: str, settings: Settings) -> Occupancy:
    idle = idles(policy, settings.idle)
    policy.prepare(network, idle, settings.seed)
    if method == "exact":
        return solve_exact(network, count_rule(policy, network, idle), idle)
    return simulate(
        network,
        policy.act,
        FlowModel(),
        idle=idle,
        flows=settings.flows,
        seed=settings.seed,
        source=scores_label(policy),
    )
