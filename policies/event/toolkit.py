"""The event task, as scoring, training and recording see it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from analytic import InputError, MethodError, Network
from analytic.core.arrays import FloatArray, IntArray
from analytic.event import exact_random
from analytic.event.approximations import (
    check_formula_applies,
    random_service_rates,
    solve_algorithm1,
    solve_averaged_interference,
)
from analytic.event.exact import solve_exact
from analytic.event.scores import scores_for
from analytic.queueing.occupancy import Occupancy
from analytic.queueing.state_space import solvable_spaces, total_states
from policies.adapters.claims import checked_rule, reads_only_counts
from policies.event.baselines import (
    Exhaustive,
    LeastInterfered,
    LocalSearch,
    LookupTable,
    MaxWeight,
    Optimal,
    Random,
    solution_at_hand,
)
from policies.event.config import QUICK_STATES, EventConfig
from policies.policy import Policy, idles
from policies.toolkit.base import Candidate, Gap, Keywords, Recorder, Toolkit
from ranslice_gym.event.task import EventTask
from ranslice_gym.sim.state import ARRIVAL, COMPLETION
from ranslice_gym.sim.task import Task

# d3rlpy takes actions that are all whole numbers for discrete ones, and a policy that is squashed
# by tanh gives 1 no finite likelihood.
_EDGE = np.float32(1 - 2**-16)


class _EventRecorder(Recorder):
    def note_step(self, before: IntArray) -> None:
        state, clock = self._engine.state, self._engine.state.clocks[0]
        index, now_s = int(clock.event_slice), float(clock.now_s)
        if clock.event == ARRIVAL:
            queue, is_blocked = state.queues[0, index], state.flows[0, index] == before[index]
            self.arrived(now_s, index, queue.drawn - 1, float(queue.last_size_mbit), is_blocked)
        elif clock.event == COMPLETION:
            self.ended(now_s, index, state.slots[0, clock.event_channel].number)

    def actions(self, scores: FloatArray, flows: IntArray) -> dict[str, np.ndarray]:
        """Strictly inside the action space, they switch on the same channels as the scores."""
        actions, task = scores.clip(-_EDGE, _EDGE), self._engine.options.task
        active, chosen = (task.decisions(self._network, flows, s) for s in (scores, actions))
        # Clipping can make ties, and of all whole numbers it leaves only zero.
        replaced = (chosen != active).any(axis=1) | (not actions.any())
        actions[replaced] = scores_for(active[replaced]) * _EDGE
        return {"actions": actions, "active": active}


class EventToolkit(Toolkit[EventTask]):
    task_type, config_type, recorder_type, gap_type = EventTask, EventConfig, _EventRecorder, Gap
    keywords, default_policies = ("idle",), ("random", "lt")
    optimal_type, trainer_path = Optimal, "policies.event.trainer:EventTrainer"
    zero_policy, rules = "lt", ("max-weight", "local-search")
    training_scenario, pretrained_folder, compares_with_first = "congested", "", False
    baselines: ClassVar = {
        "random": Random,
        "lt": LookupTable,
        "exhaustive": lambda seed: Exhaustive(),
        "max-weight": lambda seed: MaxWeight(),
        "local-search": lambda seed: LocalSearch(),
        "optimal": lambda seed: Optimal(),
        "least-interfered": lambda seed: LeastInterfered(),
    }

    def own_task(
        self, policy: Policy, trained: Keywords, task: EventTask, stated: Keywords
    ) -> Task:
        return replace(task, idle=idles(policy, task.idle))

    def unused(self, candidates: Sequence[Candidate], stated: Keywords) -> list[str]:
        if "reward" in stated:
            raise InputError(
                'reward says what "best-static" is tuned for, so it needs that policy. '
                "A function goes to the environment, to train, or to record_episode."
            )
        return []

    def is_quick(self, candidate: Candidate) -> bool:
        policy, network, _ = candidate
        if _is_random(candidate):
            return sum(exact_random.random_state_counts(network)) <= QUICK_STATES
        is_small = total_states(network, policy.separable) <= QUICK_STATES
        return is_small and reads_only_counts(policy, network, candidate.task)

    def check_method(self, candidate: Candidate, method: str) -> None:
        (policy, network, _), is_random = candidate, _is_random(candidate)
        refusal = f'the method "{method}" does not apply to policy "{policy.name}"'
        if method == "averaged-interference":
            if not is_random:
                instead = "exact" if self.is_quick(candidate) else "simulation"
                raise MethodError(
                    f'{refusal}: it takes every channel to be used equally, as only "random" '
                    f'does. Use the method "{instead}" instead.'
                )
        elif not (is_random or reads_only_counts(policy, network, candidate.task)):
            raise MethodError(
                f"{refusal}, which depends on more than the flow counts. Use the method "
                '"simulation" instead.'
            )
        elif is_random and method == "exact":
            exact_random.check_random_solvable(network)
        else:
            solvable_spaces(network, policy.separable)
            if is_random:
                check_formula_applies(network)

    def solve(self, candidate: Candidate, method: str, seed: int) -> Occupancy:
        policy, network, _ = candidate
        if method == "averaged-interference":
            return solve_averaged_interference(network)
        if _is_random(candidate):
            if method == "exact":
                return exact_random.solve_random(network)
            return solve_algorithm1(network, random_service_rates)
        rule = checked_rule(policy, network, candidate.task, seed)
        if method == "exact":
            return solve_exact(network, rule, candidate.task.idle)
        return solve_algorithm1(network, lambda s: s.service_rates(rule), rule.separable)

    def gap(self, network: Network, task: EventTask, candidates: Sequence[Candidate]) -> Gap | None:
        idle = task.idle or any(candidate.task.idle for candidate in candidates)
        asked = [candidate.policy for candidate in candidates if candidate.task.idle == idle]
        optimal = next((policy for policy in asked if isinstance(policy, Optimal)), None)
        solution = optimal.solution(network, idle) if optimal else solution_at_hand(network, idle)
        if solution is None:
            return None
        return Gap(solution.lt_cost, solution.optimum.cost, solution.optimum.lower_bound, idle)


def _is_random(candidate: Candidate) -> bool:
    # A subclass may act otherwise, and the formulas never ask it.
    return type(candidate.policy) is Random
