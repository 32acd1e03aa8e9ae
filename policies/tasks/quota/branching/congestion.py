"""Start environments with a backlog, which a good agent would seldom meet by itself.

An agent that never saw one may pause every slice for its neighbours' sake, for good.
"""

from typing import Any

import numpy as np

from analytic.core.arrays import FloatArray, IntArray
from analytic.core.jit import kernel
from analytic.quotas.ratios import own_quotas
from analytic.radio.rate_model import RateModel
from policies.agents.slices.features import limits_s
from ranslice_gym.sb3 import TaskVecEnv
from ranslice_gym.sim.queues import admit, waiting_flow
from ranslice_gym.sim.state import State

# Before the backlog comes, and until the reports show it.
_WARM_UP_PERIODS, _REPORTING_PERIODS = 60, 4
# The greatest age of a backlog's flows lies between these multiples of their delay limit.
_LEAST_AGE, _MOST_AGE = 0.3, 4.0


def warmed_up(env: TaskVecEnv, generator: np.random.Generator, is_congested: bool) -> Any:
    """Run it under the scenario's own ratios, and return its observations."""
    env.seed(int(generator.integers(2**30)))
    env.reset()
    engine = env.engine
    actions = own_quotas(engine.network).actions().repeat(env.num_envs, 0)
    for period in range(_WARM_UP_PERIODS + _REPORTING_PERIODS):
        if is_congested and period == _WARM_UP_PERIODS:
            add_backlog(engine, generator)
        observations = engine.step(actions, (env.num_envs,))
    return observations


def add_backlog(engine: Any, generator: np.random.Generator) -> None:
    """From a few flows to full buffers, and from young to overdue, by sub-environment."""
    state, network = engine.state, engine.network
    envs, slices = state.flows.shape
    filled = generator.random((envs, 1)) * generator.uniform(0, 2, (envs, slices))
    counts = np.rint(filled.clip(max=1) * network.max_flows * (network.arrival_rate > 0))
    oldest = np.exp(generator.uniform(np.log(_LEAST_AGE), np.log(_MOST_AGE), (envs, 1, 1)))
    ages_s = oldest * generator.random((envs, slices, network.max_flows.max()))
    ages_s *= limits_s(engine.simulator.resources)[:, None]
    _admit_aged(engine.simulator.rate_model, state, counts.astype(np.int64), ages_s)


@kernel
def _admit_aged(rate_model: RateModel, state: State, counts: IntArray, ages_s: FloatArray) -> None:
    for env in range(len(counts)):
        # A trace has no flows to spare.
        for index in range(counts.shape[1] * (not state.clocks[env].replays)):
            for rank in range(state.flows[env, index], counts[env, index]):
                admit(rate_model, state, env, index, state.non_markovian)
                flow = waiting_flow(rate_model, state, env, index, rank)
                flow.arrived_s -= ages_s[env, index, rank]
