"""The event task, as scoring, training and recording see it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from analytic import InputError, MethodError, Network
from analytic.core.arrays import FloatArray, IntArray
from analytic.core.errors import check_choice
from analytic.event import approximations, exact_random
from analytic.event.exact import solve_exact
from analytic.event.scores import scores_for
from analytic.queueing.occupancy import Occupancy
from analytic.queueing.state_space import solvable_spaces, total_states
from policies.adapters.claims import checked_rule, reads_only_counts
from policies.event.baselines import BASELINES, Optimal, Random, solved
from policies.policy import Policy, idles
from policies.toolkit.base import Candidate, Gap, Recorder, Toolkit
from policies.toolkit.config import Keywords, TrainingConfig
from ranslice_gym.event.task import EventEngine, EventTask
from ranslice_gym.sim.state import ARRIVAL, COMPLETION
from ranslice_gym.sim.task import Task

# A chain of this size is solved about as fast as the default simulation runs.
_QUICK_STATES = 200_000
# The action modes that each algorithm can use, its default first, and its usual steps.
_ALGORITHMS = {
    "ppo": (("scores",), 2_000_000),
    "a2c": (("scores",), 3_000_000),
    "sac": (("scores",), 300_000),
    "maskable-ppo": (("sets", "placement"), 2_000_000),
    "dqn": (("placement",), 2_000_000),
    "graph-pg": (("scores",), 0),
}
_NETWORKS = ("auto", "mlp", "graph", "mean-field")
_GRAPH_ALGORITHMS = ("ppo", "a2c")
# An unshaped reward shows an action's effect only over the events that follow.
_COST_DISCOUNT = 0.95
# An MLP learns more slowly with every channel. Past the first count it gets twice the steps, and
# past the second a graph neural network, which shares its weights, is the default.
_SMALL_CHANNELS, _MOST_MLP_CHANNELS = 16, 100
# With fewer cells, an agent that reads only flow counts does as well, and can be scored exactly.
_FEWEST_GRAPH_PG_CELLS = 5
# Channels in each batch of graph-pg. By network, its batches, and its steps on random layouts.
_GRAPH_PG_BATCH = 1_800
_GRAPH_PG_UPDATES = {"mean-field": 3_000, "graph": 10_000}
_GENERALIST_STEPS = {"mean-field": 120_000, "graph": 400_000}
# d3rlpy takes actions that are all whole numbers for discrete ones, and a policy that is squashed
# by tanh gives 1 no finite likelihood.
_EDGE = np.float32(1 - 2**-16)


class EventConfig(TrainingConfig):
    defaults = TrainingConfig.defaults | {
        "idle": False,
        "reward": "isolation",
        "reassignment_cost": 0.0,
        "random_layouts": False,
    }
    has_sweeps = True

    @property
    def is_shaped(self) -> bool:
        """Whether the reward credits an action at once."""
        return self.options.reward in ("isolation", "lt")

    @property
    def label(self) -> str:
        return f"{self.algo}-idle" if self.settings["idle"] else self.algo

    def baselines(self, every: bool = False) -> list[str]:
        names = ["random", "lt"]
        if self.options.action_mode == "placement":
            names.insert(1, "least-interfered")
        if every:
            # On a small network max-weight tries every allocation, which no local search betters.
            names += ["max-weight", "local-search"] if _is_large(self.network) else ["max-weight"]
        return names

    def _completed(self) -> dict[str, object]:
        settings, network = self.settings, self.network
        check_choice("algorithm", settings["algo"], ["auto", *_ALGORITHMS])
        check_choice("network", settings["network"], _NETWORKS)
        algo, kind = self._chosen_algo(), settings["network"]
        modes, steps = _ALGORITHMS[algo]
        mode = settings["action_mode"] or modes[0]
        check_choice(f"action mode for {algo}:", mode, modes)
        if algo == "graph-pg":
            kind = "mean-field" if kind == "auto" else kind
            steps = _GRAPH_PG_UPDATES[kind] * graph_pg_environments(network)
            steps = _GENERALIST_STEPS[kind] if settings["random_layouts"] else steps
        else:
            if kind == "graph" and algo not in _GRAPH_ALGORITHMS:
                raise InputError(f'the network "graph" works with ppo and a2c, not with {algo}.')
            if kind == "auto":
                kind = "graph" if algo in _GRAPH_ALGORITHMS and _needs_graph(network) else "mlp"
            is_large_mlp = kind == "mlp" and network.num_channels > _SMALL_CHANNELS
            steps *= 2 if is_large_mlp or not self.is_shaped else 1
        steps = settings["steps"] or steps
        return {"algo": algo, "steps": steps, "action_mode": mode, "network": kind}

    def _chosen_algo(self) -> str:
        settings, obstacle = self.settings, None
        algo, kind = settings["algo"], settings["network"]
        needs_graph_pg = (
            settings["reassignment_cost"] or settings["random_layouts"] or kind == "mean-field"
        )
        if (reward := self.options.reward) != "isolation":
            obstacle = "a reward function" if callable(reward) else f'the reward "{reward}"'
        elif kind == "mlp" or settings["vary_loads"]:
            obstacle = "varied loads" if settings["vary_loads"] else "an MLP"
        if algo == "auto":
            suits = kind == "auto" and not obstacle and _is_large(self.network)
            algo = "graph-pg" if suits or needs_graph_pg else "ppo"
        if needs_graph_pg and algo != "graph-pg":
            raise InputError(
                'a reassignment cost, random layouts and the network "mean-field" need the '
                f"algorithm graph-pg, not {algo}."
            )
        if algo == "graph-pg" and obstacle:
            raise InputError(f"graph-pg cannot go with {obstacle}. Use the algorithm ppo.")
        return algo

    def _environment(self) -> dict[str, float]:
        return {
            "observe_channels": self.algo == "graph-pg",
            "observe_loads": self.settings["vary_loads"],
            "horizon_s": 200.0,
        }

    def _sub_environments(self) -> int:
        if self.algo == "graph-pg":
            return graph_pg_environments(self.network)
        # With no discount a rollout needs no depth, and wide steps cost less per sample.
        if (self.algo, self.settings["network"]) == ("ppo", "mlp") and self.is_shaped:
            return 512
        return 32 if self.algo == "sac" else 128

    def _discount(self) -> float:
        return 0.0 if self.is_shaped else _COST_DISCOUNT


def graph_pg_environments(network: Network) -> int:
    return min(max(_GRAPH_PG_BATCH // network.num_channels, 4), 64)


def _is_large(network: Network) -> bool:
    return total_states(network) > _QUICK_STATES and any(
        len({network.scenario.slices[index].cell for index in group}) >= _FEWEST_GRAPH_PG_CELLS
        for group in network.groups
    )


def _needs_graph(network: Network) -> bool:
    """An MLP couples separate groups, whose joint chain is then too large to solve."""
    apart, joint = total_states(network), total_states(network, separable=False)
    return network.num_channels > _MOST_MLP_CHANNELS or apart <= _QUICK_STATES < joint


class _EventRecorder(Recorder[EventEngine]):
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
    training_scenario, pretrained_folder = "congested", ""
    baselines = BASELINES

    def own_task(
        self, policy: Policy, trained: Keywords, task: EventTask, stated: Keywords
    ) -> Task:
        return replace(task, idle=idles(policy, task.idle))

    def is_quick(self, candidate: Candidate) -> bool:
        policy, network, _ = candidate
        if _is_random(candidate):
            return sum(exact_random.random_state_counts(network)) <= _QUICK_STATES
        is_small = total_states(network, policy.separable) <= _QUICK_STATES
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
                approximations.check_formula_applies(network)

    def solve(self, candidate: Candidate, method: str, seed: int) -> Occupancy:
        policy, network, _ = candidate
        if method == "averaged-interference":
            return approximations.solve_averaged_interference(network)
        if _is_random(candidate):
            if method == "exact":
                return exact_random.solve_random(network)
            return approximations.solve_algorithm1(network, approximations.random_service_rates)
        rule = checked_rule(policy, network, candidate.task, seed)
        if method == "exact":
            return solve_exact(network, rule, candidate.task.idle)
        return approximations.solve_algorithm1(
            network, lambda s: s.service_rates(rule), rule.separable
        )

    def gap(self, network: Network, task: EventTask, candidates: Sequence[Candidate]) -> Gap | None:
        idle = task.idle or any(candidate.task.idle for candidate in candidates)
        asked = [candidate.policy for candidate in candidates if candidate.task.idle == idle]
        optimal = next((policy for policy in asked if isinstance(policy, Optimal)), None)
        try:
            optimum, lt_cost = optimal.solution(network, idle) if optimal else solved(network, idle)
        except MethodError:
            return None
        return Gap(lt_cost, optimum.cost, optimum.lower_bound, idle)


def _is_random(candidate: Candidate) -> bool:
    # A subclass may act otherwise, and the formulas never ask it.
    return type(candidate.policy) is Random
