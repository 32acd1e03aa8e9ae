"""Train the graph agent on a stream of random layouts, beside its own environment."""

from typing import Any

import numpy as np

from analytic.allocation.greedy import lookup_table
from analytic.allocation.scores import scores_for
from analytic.layouts.random_layouts import random_scenarios
from analytic.network import Network
from policies.tasks.event.config import graph_pg_environments
from policies.tasks.event.graph.algorithm import GraphPG
from policies.tasks.stepwise import TakingTurns
from ranslice_gym.sb3 import RanSliceVecEnv
from ranslice_gym.sim.flow_model import FlowModel

_WARM_UP_EVENTS_PER_SLICE = 30
_SHARED_OPTIONS = ("idle", "observe_channels", "reassignment_cost", *vars(FlowModel()))


class GeneralistPG(TakingTurns, GraphPG):
    # Long enough for a layout's critic to settle.
    _steps_per_layout = 400

    def _new_layout(self) -> tuple[RanSliceVecEnv, Any]:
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
        return env, observations
