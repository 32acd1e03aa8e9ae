"""Train the graph agent on a stream of random layouts, beside its own environment."""

from typing import Any

import numpy as np

from analytic.allocation.greedy import lookup_table
from analytic.allocation.scores import scores_for
from analytic.core.arrays import FloatArray
from analytic.layouts.random_layouts import random_scenarios
from analytic.network import Network
from policies.training.config import Recipe
from policies.training.graph.algorithm import GraphPG
from policies.training.graph.lesson import Lesson
from ranslice_gym.sb3 import RanSliceVecEnv

# The layouts take turns. Each stays for this many of its own steps, so that its critic can settle.
_LAYOUTS_AT_A_TIME, _STEPS_PER_LAYOUT = 16, 400
_WARM_UP_EVENTS_PER_SLICE = 30


class GeneralistPG(GraphPG):
    """Its own environment has one turn in every round, and so gives the learning curve."""

    def _setup_model(self) -> None:
        super()._setup_model()
        self._pool: dict[int, tuple[Lesson, Any]] = {}
        self._scenarios: Any = None

    def _next_lesson(self) -> tuple[Lesson, FloatArray]:
        rounds, self._turn = divmod(self._n_updates, _LAYOUTS_AT_A_TIME + 1)
        if self._turn == 0:
            return super()._next_lesson()
        is_due = (
            rounds + self._turn * _STEPS_PER_LAYOUT // _LAYOUTS_AT_A_TIME
        ) % _STEPS_PER_LAYOUT == 0
        if is_due or self._turn not in self._pool:
            self._pool[self._turn] = self._new_lesson()
        return self._pool[self._turn]

    def _keep(self, lesson: Lesson, observations: Any) -> None:
        if self._turn == 0:
            super()._keep(lesson, observations)
        else:
            self._pool[self._turn] = lesson, observations

    def _new_lesson(self) -> tuple[Lesson, Any]:
        assert self.env is not None
        generator = self.policy.generator
        self._scenarios = self._scenarios or random_scenarios(generator)
        scenario = next(self._scenarios)
        options = {"idle": self.env.get_attr("idle", 0)[0], "observe_channels": True}
        options["reassignment_cost"] = self.env.get_attr("reassignment_cost", 0)[0]
        env = RanSliceVecEnv(
            Recipe("graph-pg").sub_environments(Network(scenario)), scenario, **options
        )
        env.seed(int(generator.integers(2**30)))
        observations = env.reset()
        # An episode starts with few flows, and a layout does not stay long enough to fill up.
        for _ in range(_WARM_UP_EVENTS_PER_SLICE * len(scenario.slices)):
            active = lookup_table(env.network.rate_model, env.engine.state.flows)
            observations = np.asarray(env.step(scores_for(active))[0])
        return Lesson(env, self.critic_trust), observations

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_pool", "_scenarios"]
