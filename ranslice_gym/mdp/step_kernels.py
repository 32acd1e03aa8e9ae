"""The kernels that take sub-environments one step on."""

from typing import NamedTuple

from analytic.core.arrays import BoolArray, FloatArray, IntArray
from analytic.core.jit import inlined, kernel
from analytic.radio.rate_model import RateModel
from ranslice_gym.mdp.observations import scaled_load, write_observation
from ranslice_gym.mdp.rewards import RewardTables, reward_terms, step_reward
from ranslice_gym.sim import events
from ranslice_gym.sim.arrivals import load_factor
from ranslice_gym.sim.state import HORIZON, State


class Task(NamedTuple):
    """What the environment adds to the simulator, and where a step leaves its results.

    Attributes:
        observed_parts: `Observer.parts`.
        loads: The load features of each level.
    """

    observed_parts: int
    loads: FloatArray
    rewards: FloatArray
    dt_s: FloatArray
    flows: IntArray
    truncated: BoolArray


@inlined
def _observe(
    rate_model: RateModel,
    state: State,
    task: Task,
    env: int,
    observation: FloatArray,
    non_markovian: bool | None,
) -> None:
    flows, occupied, parts = state.flows[env], state.occupied[env], task.observed_parts
    loads = task.loads[state.clocks[env].level]
    for slice_index in range(len(flows)):
        task.flows[env, slice_index] = flows[slice_index]
    write_observation(rate_model, flows, occupied, parts, loads, observation)
    if non_markovian is not None and not state.clocks[env].is_markov:
        start = len(observation) - len(loads)
        for index in range(len(loads)):
            observation[start + index] = scaled_load(loads[index], load_factor(state, env, index))


@kernel
def observe_range(
    rate_model: RateModel, state: State, task: Task, observations: FloatArray, first: int, end: int
) -> None:
    for env in range(max(first, 0), end):
        _observe(rate_model, state, task, env, observations[env], state.non_markovian)


@kernel
def step_range(
    rate_model: RateModel,
    state: State,
    tables: RewardTables,
    task: Task,
    scores: FloatArray,
    observations: FloatArray,
    first: int,
    end: int,
) -> bool:
    """Returns False, having changed nothing, if a score is NaN.

    Args:
        scores, observations: Flat, so that a single environment need not reshape its own.
    """
    width, size = state.occupied.shape[1], len(observations) // len(state.clocks)
    if events.has_nan(scores[first * width : end * width]):
        return False
    for env in range(max(first, 0), end):
        clock, flows, non_markovian = state.clocks[env], state.flows[env], state.non_markovian
        events.allocate(rate_model, state, env, scores[env * width :])
        level, is_markov = clock.level, clock.is_markov
        terms = reward_terms(
            tables, level, is_markov, flows, state.service_rate[env], non_markovian
        )
        events.advance(rate_model, state, env)
        task.rewards[env] = step_reward(
            tables, level, is_markov, terms, clock.dt_s, flows, non_markovian
        )
        task.dt_s[env], task.truncated[env] = clock.dt_s, clock.event == HORIZON
        _observe(rate_model, state, task, env, observations[env * size :][:size], non_markovian)
    return True
