"""Train the graph agent on a stream of random layouts, beside its own environment."""

from typing import Any

import numpy as np

from analytic.allocation.greedy import lookup_table
from analytic.allocation.scores import scores_for
from analytic.core.arrays import FloatArray
from analytic.layouts.random_layouts import random_scenarios
from analytic.network import Network
from policies.tasks.event.config import graph_pg_environments
from policies.tasks.event.graph.algorithm import GraphPG
from policies.tasks.event.graph.collector import RolloutCollector
from ranslice_gym.sb3 import RanSliceVecEnv
from ranslice_gym.sim.flow_model import FlowModel

# The layouts take turns. Each stays for this many of its own steps, so that its critic can settle.
_LAYOUTS_AT_A_TIME, _STEPS_PER_LAYOUT = 16, 400
_WARM_UP_EVENTS_PER_SLICE = 30
_SHARED_OPTIONS = ("idle", "observe_channels", "reassignment_cost", *vars(FlowModel()))


class GeneralistPG(GraphPG):
    """Its own environment has one turn in every round, and so gives the learning curve."""

    def _setup_model(self) -> None:
        super()._setup_model()
        self._pool: dict[int, tuple[RolloutCollector, Any]] = {}
        self._scenarios: Any = None

    def _next_collector(self) -> tuple[RolloutCollector, FloatArray]:
        rounds, self._turn = divmod(self._n_updates, _LAYOUTS_AT_A_TIME + 1)
        if self._turn == 0:
            return super()._next_collector()
        is_due = (
            rounds + self._turn * _STEPS_PER_LAYOUT // _LAYOUTS_AT_A_TIME
        ) % _STEPS_PER_LAYOUT == 0
        if is_due or self._turn not in self._pool:
            self._pool[self._turn] = self._new_collector()
        return self._pool[self._turn]

    def _keep(self, collector: RolloutCollector, observations: Any) -> None:
        if self._turn == 0:
            super()._keep(collector, observations)
        else:
            self._pool[self._turn] = collector, observations

    def _new_collector(self) -> tuple[RolloutCollector, Any]:
        assert self.env is not None
        generator = self.policy.generator
        self._scenarios = self._scenarios or random_scenarios(generator)
        scenario = next(self._scenarios)
        options = {name: self.env.get_attr(name, 0)[0] for name in _SHARED_OPTIONS}
        env = RanSliceVecEnv(graph_pg_environments(Network(scenario)), scenario, **options)
        env.seed(int(generator.integers(2**30)))
        observations = env.reset()
        # An episode starts with few flows, and a layout does not stay long enough to fill up.
        for _ in range(_WARM_UP_EVENTS_PER_SLICE * len(scenario.slices)):
            active = lookup_table(env.network.rate_model, env.engine.state.flows)
            observations = np.asarray(env.step(scores_for(active))[0])
        return RolloutCollector(env, self.critic_trust), observations

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_pool", "_scenarios"]
